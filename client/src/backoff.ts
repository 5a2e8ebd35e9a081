import type { RejoinError } from "./error.js";

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 10_000;
const MAX_REQUESTED_DELAY_MS = 60_000;

/** Listens on the page or worker, if there is one, until `until` aborts. */
export function onPageEvent(type: string, listener: () => void, until: AbortSignal): void {
  (globalThis as Partial<EventTarget>).addEventListener?.(type, listener, { signal: until, capture: true });
}

/** Paces the retries of one request or stream. */
export class Backoff {
  readonly #signal: AbortSignal | undefined;
  #limitMs: number;
  #failures = 0;
  #firstFailure = 0;

  constructor(limitMs: number, signal?: AbortSignal) {
    this.#limitMs = limitMs;
    this.#signal = signal;
  }

  /** The stream exists, so it is worth waiting for however long it takes. */
  neverGiveUp(): void {
    this.#limitMs = Infinity;
  }

  reset(): void {
    this.#failures = 0;
  }

  /** Waits before the next try, or throws `error` if time is up. */
  async wait(error: RejoinError): Promise<void> {
    if (this.#failures === 0) this.#firstFailure = performance.now();
    const left = this.#firstFailure + this.#limitMs - performance.now();
    const requested = Math.min(error.retryAfterMs, MAX_REQUESTED_DELAY_MS);
    if (left <= requested) throw error;
    // The whole range is used, so that the readers of a killed gateway do not return together.
    const jitter = Math.random() * Math.min(FIRST_DELAY_MS * 2 ** this.#failures++, MAX_DELAY_MS);
    await sleep(Math.min(requested + jitter, left), this.#signal);
  }
}

/** Sleeps, but no longer than until the network or the tab returns. */
async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  signal?.throwIfAborted();
  const awake = new AbortController();
  let timer: ReturnType<typeof setTimeout> | undefined;
  await new Promise<void>((resolve) => {
    const wake = () => resolve();
    timer = setTimeout(wake, ms);
    signal?.addEventListener("abort", wake, { signal: awake.signal });
    onPageEvent("online", wake, awake.signal);
    onPageEvent("pageshow", wake, awake.signal);
    onPageEvent("visibilitychange", () => (document.hidden ? undefined : wake()), awake.signal);
  });
  clearTimeout(timer);
  awake.abort();
  signal?.throwIfAborted();
}
