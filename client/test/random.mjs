/** A seeded source of whole numbers below `bound` (a 32-bit linear congruential generator, high bits). */
export function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  return (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}
