import { h, oncePerFrame } from "../dom.js";
import { count } from "../format.js";

/** The text is cut into blocks of about this many characters, and the browser lays out only those in view. */
const BLOCK_LENGTH = 4000;
const MAX_LENGTH = 5_000_000;

/** A run's answer as plain text. The cost of an append does not grow with what is already there. */
export class AnswerView {
  readonly element = h("div", { class: "answer", tabindex: 0, role: "region", "aria-label": "Answer" });
  /** Whether to keep the end in view. The reader changes this by scrolling. */
  following = false;
  #pending: { text: string; marked: boolean }[] = [];
  #block: HTMLElement | undefined;
  #blockLength = 0;
  #length = 0;
  #lastTop = 0;
  readonly redraw = oncePerFrame(() => this.#draw());

  constructor() {
    this.element.addEventListener("scroll", () => {
      const { scrollTop, scrollHeight, clientHeight } = this.element;
      if (scrollTop + clientHeight >= scrollHeight - 8) this.following = true;
      else if (scrollTop < this.#lastTop) this.following = false;
      this.#lastTop = scrollTop;
    });
  }

  get text(): string {
    return this.element.textContent;
  }

  /** What to say while there is no text. */
  set placeholder(text: string) {
    this.element.dataset.placeholder = text;
  }

  append(text: string, marked = false): void {
    if (text === "" || this.#length > MAX_LENGTH) return;
    const shown = text.slice(0, MAX_LENGTH - this.#length);
    this.#length += text.length;
    if (this.#length > MAX_LENGTH) this.element.dataset.more = `Only the first ${count(MAX_LENGTH)} characters are shown.`;
    const last = this.#pending.at(-1);
    if (last?.marked === marked) last.text += shown;
    else this.#pending.push({ text: shown, marked });
    this.redraw();
  }

  clear(): void {
    this.element.replaceChildren();
    delete this.element.dataset.more;
    this.#pending = [];
    this.#block = undefined;
    this.#length = this.#blockLength = 0;
  }

  #draw(): void {
    for (const { text, marked } of this.#pending.splice(0)) {
      for (let rest = text; rest !== ""; ) {
        const end = blockEnd(rest, BLOCK_LENGTH - this.#blockLength);
        const piece = rest.slice(0, end);
        rest = rest.slice(piece.length);
        const block = (this.#block ??= this.element.appendChild(h("div")));
        if (!marked && block.lastChild instanceof Text) block.lastChild.appendData(piece);
        else block.append(marked ? h("mark", {}, piece) : piece);
        this.#blockLength = end === undefined ? this.#blockLength + piece.length : 0;
        if (end !== undefined) this.#block = undefined;
      }
    }
    if (this.following) this.element.scrollTop = this.element.scrollHeight;
  }
}

/**
 * Where in `text` the block ends, if it does, given that `room` more characters fill it. A block's end looks like a
 * line break, so it waits a block's length for a real one and another for a space.
 */
function blockEnd(text: string, room: number): number | undefined {
  for (const [i, separator] of ["\n", " "].entries()) {
    const from = Math.max(0, room + i * BLOCK_LENGTH);
    const found = text.slice(from, Math.max(0, room + (i + 1) * BLOCK_LENGTH)).indexOf(separator);
    if (found >= 0) return from + found + 1;
  }
  const limit = Math.max(1, room + 2 * BLOCK_LENGTH);
  if (text.length <= limit) return undefined;
  return (text.codePointAt(limit - 1) ?? 0) > 0xffff ? limit + 1 : limit;
}
