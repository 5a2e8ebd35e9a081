import { isLive, ResumedBody } from "./body.js";
import { isPassing, isPassingStatus, RejoinError } from "./error.js";
import { DEFAULT_SILENCE_MS, type Exchange } from "./exchange.js";
import { Gateway, newId, pageURL, runIdOf, runPath } from "./gateway.js";
import type { Options, Run } from "./types.js";
import { type Start, Unanswered } from "./unanswered.js";

const STARTS = /^POST (api\/chat|(proxy|agui)\/.+)$/;
const READS = /^(POST api\/resume|GET api\/chat\/[^/]+\/stream|GET v1\/runs\/[^/]+\/stream)$/;
const IDENTITY_HEADERS = ["Authorization", "Rejoin-Key", "X-Api-Key", "X-Goog-Api-Key", "Api-Key", "Cookie", "Rejoin-Thread"];

/**
 * Makes a `fetch` for an AI SDK. Requests that start or read a run on the gateway at `url` are resumed underneath
 * the SDK's parser, and never start a second run. Requests to any other address are passed on untouched.
 */
export function resumableFetch(
  options: Options & {
    /** Cancel the run when the request that started or joined it is aborted. By default the run goes on. */
    cancelOnAbort?: boolean;
  } = {},
): typeof fetch {
  const gateway = new Gateway(options);
  const unanswered = new Unanswered();

  return async (input, init) => {
    const url = new URL(input instanceof Request ? input.url : input, pageURL());
    if (!url.href.startsWith(gateway.base)) return (options.fetch ?? fetch)(input, init);

    const signal = init?.signal ?? (input instanceof Request ? input.signal : undefined);
    signal?.throwIfAborted();
    const request = new Request(input, init);
    // Read whole, because it may have to be sent again.
    const body = /^(GET|HEAD)$/.test(request.method) ? undefined : new Uint8Array(await request.arrayBuffer());
    signal?.throwIfAborted();

    const { method, credentials } = request;
    const call = new Call(gateway, url, { ...init, method, credentials, headers: request.headers, body });
    if (signal) call.abortWith(signal, options.cancelOnAbort ?? false);
    try {
      return await call.send(unanswered);
    } catch (error) {
      call.finish();
      throw error;
    }
  };
}

/** Whether an error status is how the run turned out, and so for the SDK to see, or only trouble on the way to it. */
function isOutcome(response: Response): boolean {
  // A gateway that loses NATS names the run in its 503 too, but only a relayed response promises heartbeats.
  return runIdOf(response) !== undefined && (response.status !== 503 || response.headers.has("Rejoin-Heartbeat"));
}

/** The run id in the body of an AG-UI request. The gateway refuses a body that has none. */
function runIdIn(body: Uint8Array): string | undefined {
  try {
    return (JSON.parse(new TextDecoder().decode(body)) as { runId?: string }).runId;
  } catch {
    return undefined;
  }
}

/** One call of the SDK's, from its request to the end of its body. */
class Call {
  readonly #gateway: Gateway;
  readonly #url: URL;
  readonly #path: string;
  readonly #headers: Headers;
  readonly #init: RequestInit;
  /** For the requests we add: the caller's credentials, without the body. */
  readonly #readInit: RequestInit;
  readonly #done = new AbortController();
  #runId: string | undefined;
  #cancelled = false;

  constructor(gateway: Gateway, url: URL, init: RequestInit) {
    this.#gateway = gateway;
    this.#url = url;
    this.#path = url.href.slice(gateway.base.length);
    this.#headers = new Headers(init.headers);
    this.#init = { ...init, headers: this.#headers, signal: this.#done.signal, cache: "no-store" };
    const headers = new Headers(init.headers);
    for (const name of ["Content-Type", "Content-Length", "Content-Encoding", "Last-Event-ID"]) headers.delete(name);
    this.#readInit = { ...this.#init, method: "GET", body: undefined, headers };
  }

  abortWith(signal: AbortSignal, cancelRun: boolean): void {
    const abort = () => {
      this.#done.abort(signal.reason);
      if (!cancelRun || this.#runId === undefined) return;
      this.#cancelled = true;
      const init = { ...this.#readInit, method: "POST", signal: null, keepalive: true };
      // The caller has left, so there is nobody to tell if this fails too.
      this.#gateway.call(`${runPath(this.#runId)}/cancel`, init).catch(() => undefined);
    };
    signal.addEventListener("abort", abort, { signal: this.#done.signal });
  }

  finish(): void {
    this.#done.abort();
  }

  async send(unanswered: Unanswered): Promise<Response> {
    const route = `${this.#init.method ?? ""} ${this.#path.replace(/[?#].*/, "")}`;
    if (STARTS.test(route)) return this.#resumed(await this.#start(unanswered));
    if (READS.test(route)) return this.#resumed(await this.#persist(this.#path, this.#init, DEFAULT_SILENCE_MS));
    const exchange = await this.#gateway.open(this.#path, this.#init, Infinity);
    return this.#respond(exchange, exchange.chunks());
  }

  async #start(unanswered: Unanswered): Promise<Exchange> {
    // No limit on the wait for headers: a request that does not stream is silent until its answer is whole.
    const post = () => this.#persist(this.#path, this.#init, Infinity);
    this.#runId = this.#chosenId();
    if (this.#runId !== undefined) return post();
    const key = JSON.stringify([this.#path, ...IDENTITY_HEADERS.map((name) => this.#headers.get(name))]);
    const start: Start = { key, body: this.#init.body as Uint8Array };
    // Some SDKs count their tries, and then a first try is surely no retry.
    const tries = this.#headers.get("X-Stainless-Retry-Count");
    const earlier = tries === "0" ? undefined : unanswered.take(start);
    this.#runId = earlier ?? newId();
    try {
      const run = earlier === undefined ? undefined : await this.#findRun(earlier);
      if (run?.status === "cancelled" && tries === null) this.#runId = newId();
      else if (run && run.status !== "failed") return await this.#persist(`${runPath(run.id)}/stream`, this.#readInit, Infinity);
      this.#headers.set("Rejoin-Run-Id", this.#runId);
      return await post();
    } catch (error) {
      if (!this.#cancelled) unanswered.remember(start, this.#runId);
      throw error;
    }
  }

  /** The id that the caller's own request gives the run, if it gives one. */
  #chosenId(): string | undefined {
    if (this.#path.startsWith("agui/")) return this.#headers.get("X-Run-Id") ?? runIdIn(this.#init.body as Uint8Array);
    const named = this.#headers.get("Rejoin-Run-Id");
    if (named) return decodeURIComponent(named);
    const key = this.#path.startsWith("proxy/") && this.#headers.get("Idempotency-Key");
    if (!key) return undefined;
    this.#headers.set("Rejoin-Run-Id", encodeURIComponent(key)); // which also asks for our ids on every dialect
    return key;
  }

  /** Repeats a request until the gateway answers it. */
  async #persist(path: string, init: RequestInit, headersWithinMs: number): Promise<Exchange> {
    let backoff = this.#gateway.backoff(init.signal);
    for (;;) {
      try {
        const exchange = await this.#gateway.open(path, init, headersWithinMs);
        if (!isPassingStatus(exchange.response.status) || isOutcome(exchange.response)) return exchange;
        throw await exchange.refusal();
      } catch (error) {
        if (!isPassing(error)) throw error;
        await backoff.wait(error).catch(async (timeUp: unknown) => {
          // A load balancer may be cutting off a long wait for an answer that is still being made.
          if (!(await this.#runIsLive())) throw timeUp;
          backoff = this.#gateway.backoff(init.signal);
        });
      }
    }
  }

  async #runIsLive(): Promise<boolean> {
    if (this.#runId === undefined) return false;
    try {
      const exchange = await this.#gateway.open(runPath(this.#runId), this.#readInit, 5000);
      return isLive((await exchange.json()) as Run);
    } catch {
      return false;
    }
  }

  async #findRun(id: string): Promise<Run | undefined> {
    try {
      return await this.#gateway.call<Run>(runPath(id), this.#readInit);
    } catch (error) {
      if (error instanceof RejoinError && !isPassing(error)) return undefined;
      throw error;
    }
  }

  #resumed(exchange: Exchange): Response {
    this.#runId = runIdOf(exchange.response);
    if (!exchange.response.ok || this.#runId === undefined) return this.#respond(exchange, exchange.chunks());
    const cursor = this.#headers.get("Last-Event-ID") ?? this.#url.searchParams.get("lastEventId") ?? "";
    return this.#respond(exchange, new ResumedBody(this.#gateway, this.#runId, this.#readInit, cursor).read(exchange));
  }

  /** The exchange's response, with `chunks` as its body. They are read only as fast as the caller reads. */
  #respond({ response }: Exchange, chunks: AsyncGenerator<Uint8Array>): Response {
    const { status, statusText, headers } = response;
    const source: UnderlyingDefaultSource<Uint8Array> = {
      pull: async (controller) => {
        try {
          const next = await chunks.next();
          this.#done.signal.throwIfAborted();
          if (next.done) {
            controller.close();
            this.finish();
          } else {
            controller.enqueue(next.value);
          }
        } catch (error) {
          controller.error(error);
          this.finish();
        }
      },
      cancel: () => this.finish(),
    };
    const hasBody = response.body !== null && ![204, 205, 304].includes(status);
    if (!hasBody) this.finish();
    const body = hasBody ? new ReadableStream(source, { highWaterMark: 0 }) : null;
    return Object.defineProperty(new Response(body, { status, statusText, headers }), "url", { value: response.url });
  }
}
