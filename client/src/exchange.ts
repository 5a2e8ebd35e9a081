import { onPageEvent } from "./backoff.js";
import { networkError, RejoinError } from "./error.js";

/** How long a gateway may be silent when it has not said how often it sends heartbeats. */
export const DEFAULT_SILENCE_MS = 40_000;
const MAX_JSON_LENGTH = 64 << 20;
const MAX_ERROR_LENGTH = 64 << 10;
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * One request and its response, which notices a dead connection.
 * Whatever goes wrong is thrown as a "network" error, unless the caller aborted.
 */
export class Exchange {
  readonly #abort = new AbortController();
  readonly #signal: AbortSignal | undefined;
  #response!: Response;

  private constructor(signal?: AbortSignal) {
    this.#signal = signal;
    signal?.addEventListener("abort", () => this.close(), { signal: this.#abort.signal });
    // A connection made on the old network can look open for minutes.
    onPageEvent("online", () => this.#abort.abort(networkError("the network changed")), this.#abort.signal);
  }

  static async open(send: typeof fetch, url: string, init: RequestInit, headersWithinMs: number): Promise<Exchange> {
    init.signal?.throwIfAborted();
    const exchange = new Exchange(init.signal ?? undefined);
    const request = () => send(url, { ...init, signal: exchange.#abort.signal });
    exchange.#response = await exchange.#watch(request, headersWithinMs, `cannot reach ${new URL(url).origin}`);
    return exchange;
  }

  get response(): Response {
    return this.#response;
  }

  close(): void {
    this.#abort.abort();
  }

  /** The body, closing the exchange when it ends. Time that the consumer takes does not count as silence. */
  async *chunks(): AsyncGenerator<Uint8Array> {
    const heartbeatMs = Number(this.#response.headers.get("Rejoin-Heartbeat")) * 1000;
    const silenceMs = heartbeatMs > 0 ? heartbeatMs * 2.5 + 1000 : DEFAULT_SILENCE_MS;
    const reader = this.#response.body?.getReader();
    try {
      while (reader) {
        const { done, value } = await this.#watch(() => reader.read(), silenceMs, "the connection was lost");
        if (done) return;
        yield value;
      }
    } finally {
      this.close();
    }
  }

  async json(maxLength = MAX_JSON_LENGTH): Promise<unknown> {
    const decoder = new TextDecoder();
    let text = "";
    for await (const chunk of this.chunks()) {
      text += decoder.decode(chunk, { stream: true });
      if (text.length > maxLength) throw this.unexpected(`a body over ${maxLength} characters`);
    }
    try {
      return JSON.parse(text);
    } catch {
      throw this.unexpected("a body that is not JSON");
    }
  }

  /** The error that a response other than 2xx stands for. */
  async refusal(): Promise<RejoinError> {
    const { status, headers } = this.#response;
    const body = await this.json(MAX_ERROR_LENGTH).catch(() => null);
    const { code, message } = (body as { error?: { code?: unknown; message?: unknown } } | null)?.error ?? {};
    return new RejoinError(
      typeof code === "string" ? code : "bad_response",
      typeof message === "string" ? message : `HTTP ${status} from ${this.#response.url || "the server"}`,
      { status, retryAfterMs: Math.max(0, Number(headers.get("Retry-After")) * 1000 || 0) },
    );
  }

  unexpected(what: string): RejoinError {
    this.close();
    const message = `${this.#response.url || "the server"} answered with ${what}: is url a rejoin gateway?`;
    return new RejoinError("bad_response", message, { status: this.#response.status });
  }

  async #watch<T>(step: () => Promise<T>, limitMs: number, failure: string): Promise<T> {
    const { signal } = this.#abort;
    const timer =
      limitMs <= MAX_TIMER_MS
        ? setTimeout(() => this.#abort.abort(networkError(`the gateway was silent for ${limitMs} ms`)), limitMs)
        : undefined;
    try {
      signal.throwIfAborted();
      return await step();
    } catch (cause) {
      this.#abort.abort(networkError(failure, cause));
      this.#signal?.throwIfAborted();
      throw signal.reason instanceof RejoinError ? signal.reason : networkError(failure, cause);
    } finally {
      clearTimeout(timer);
    }
  }
}
