const MAX_REQUESTS = 16;
const MAX_AGE_MS = 10 * 60_000;

export interface Start {
  /** The URL, and whatever says who is asking. */
  key: string;
  body: Uint8Array;
}

/**
 * Starts that may or may not have reached the gateway. An SDK retries by calling fetch anew, and that call must
 * take over the run id of the one it repeats.
 */
export class Unanswered {
  #starts: (Start & { id: string; at: number })[] = [];

  remember(start: Start, id: string): void {
    this.#starts = [...this.#starts.slice(1 - MAX_REQUESTS), { ...start, id, at: Date.now() }];
  }

  take({ key, body }: Start): string | undefined {
    this.#starts = this.#starts.filter(({ at }) => Date.now() - at < MAX_AGE_MS);
    const index = this.#starts.findIndex(
      (old) => old.key === key && old.body.length === body.length && old.body.every((byte, i) => byte === body[i]),
    );
    return index < 0 ? undefined : this.#starts.splice(index, 1)[0]?.id;
  }
}
