import { isPassingForReader, networkError, RejoinError } from "./error.js";
import type { Exchange } from "./exchange.js";
import { type Gateway, runIdOf, runPath } from "./gateway.js";
import { ByteSplicer, concat, FrameSplicer, rewound } from "./splice.js";
import type { Run } from "./types.js";

/** How many connections in a row may bring nothing from a failed run before we tell the failure ourselves. */
const MAX_BARREN_CONNECTIONS = 3;

/** The raw view of one run, read over as many connections as it takes. */
export class ResumedBody {
  readonly #gateway: Gateway;
  readonly #path: string;
  readonly #init: RequestInit;
  readonly #firstCursor: string;
  #splicer: FrameSplicer | ByteSplicer | undefined;
  /** Connections in a row that were answered and brought nothing new. */
  #barren = 0;
  /** Whether the last connection ended the way a whole body does. */
  #lookedWhole = false;
  /** How far the first connection merged deltas. Bytes can be skipped only if each later one does the same. */
  #merged: string | null = null;

  /** `init` holds the headers, credentials and signal for the GET requests that resume. */
  constructor(gateway: Gateway, runId: string, init: RequestInit, cursor: string) {
    this.#gateway = gateway;
    this.#path = runPath(runId);
    this.#init = init;
    this.#firstCursor = cursor;
  }

  async *read(first: Exchange): AsyncGenerator<Uint8Array> {
    const backoff = this.#gateway.backoff(this.#init.signal);
    backoff.neverGiveUp();
    for (let given: Exchange | undefined = first; ; given = undefined) {
      try {
        const exchange = given ?? (await this.#reconnect());
        if (!exchange) return;
        this.#barren++;
        this.#lookedWhole = false;
        for await (const bytes of this.#splice(exchange)) {
          this.#barren = 0;
          backoff.reset();
          yield bytes;
        }
        // A proxy that speaks HTTP/1.0 to the gateway turns a broken connection into a clean end, so check.
        this.#lookedWhole = true;
        if (this.#splicer instanceof FrameSplicer) {
          const lastWords = this.#splicer.lastWords();
          if (lastWords.length > 0) yield lastWords;
          if (lastWords.length > 0 || this.#splicer.concluded) return;
          if (this.#barren === 0) continue; // A 204 will confirm it.
          if ((await this.#run())?.status === "cancelled") return;
        } else if (exchange.response.headers.has("Content-Length") || !isLive(await this.#run())) {
          if (this.#splicer?.behind) throw rewound();
          return;
        }
        throw networkError("the stream closed before its run ended");
      } catch (error) {
        if (!isPassingForReader(error)) throw error;
        await backoff.wait(error);
      }
    }
  }

  /** The next connection, or undefined if the reader has everything. */
  async #reconnect(): Promise<Exchange | undefined> {
    if (this.#barren >= MAX_BARREN_CONNECTIONS) await this.#throwIfFailed();
    this.#splicer?.restart();
    const headers = new Headers(this.#init.headers);
    const cursor = this.#splicer?.cursor ?? this.#firstCursor;
    if (cursor) headers.set("Last-Event-ID", cursor);
    if (this.#splicer instanceof ByteSplicer && this.#merged) headers.set("Rejoin-Compact", this.#merged);
    const exchange = await this.#gateway.open(`${this.#path}/stream`, { ...this.#init, headers });
    const { response } = exchange;
    const ours = runIdOf(response) !== undefined;
    if (response.status === 204) {
      exchange.close();
      return undefined;
    }
    if (response.ok && ours) return exchange;
    const error = response.ok ? exchange.unexpected("something other than a run") : await exchange.refusal();
    // This may be the backend's own 429 or 500, which came after we were sent a 200 and will never change.
    if (ours && !response.ok) await this.#throwIfFailed();
    if (this.#lookedWhole && !isPassingForReader(error)) return undefined;
    throw error;
  }

  async *#splice(exchange: Exchange): AsyncGenerator<Uint8Array> {
    const { headers } = exchange.response;
    if (!this.#splicer) this.#merged = headers.get("Rejoin-Compact");
    const isDataStream = headers.has("X-Vercel-AI-Data-Stream") && !isSSE(headers);
    if (isDataStream || headers.has("Rejoin-Verbatim")) this.#splicer ??= new ByteSplicer(this.#firstCursor, isDataStream);
    let opening: Uint8Array = new Uint8Array();
    for await (let chunk of exchange.chunks()) {
      if (!this.#splicer) {
        // The label does not say whether there are ids: it may be the backend's mistake, or our guess, or Gemini's.
        opening = chunk = concat([opening, chunk]);
        const start = chunk.findIndex((byte) => byte !== 0x0a);
        const content = chunk.subarray(start < 0 ? chunk.length : start);
        if (isSSE(headers)) opening = chunk = content; // the blank lines were heartbeats
        const text = new TextDecoder().decode(content.subarray(0, 7));
        const ours = [": ping\n", "id: "];
        if (ours.some((line) => text.startsWith(line))) this.#splicer = new FrameSplicer(this.#firstCursor);
        else if (ours.some((line) => line.startsWith(text))) continue;
        else this.#splicer = new ByteSplicer(this.#firstCursor);
      }
      const bytes = this.#splicer.feed(chunk);
      if (bytes.length > 0) yield bytes;
    }
    if (!this.#splicer && opening.length > 0) yield (this.#splicer = new ByteSplicer(this.#firstCursor)).feed(opening);
  }

  async #throwIfFailed(): Promise<void> {
    const run = await this.#run();
    if (run?.status !== "failed" && run?.status !== "cancelled") return;
    throw new RejoinError(run.reason ?? run.status, run.error ?? `the run is ${run.status}`);
  }

  /** The run, or undefined if the gateway will not tell: an app may expose no more than the drop-in routes. */
  async #run(): Promise<Run | undefined> {
    try {
      return await this.#gateway.call<Run>(this.#path, this.#init);
    } catch (error) {
      if (error instanceof RejoinError && !isPassingForReader(error)) return undefined;
      throw error;
    }
  }
}

function isSSE(headers: Headers): boolean {
  return headers.get("Content-Type")?.startsWith("text/event-stream") ?? false;
}

export function isLive(run: Run | undefined): boolean {
  return run?.status === "queued" || run?.status === "running";
}
