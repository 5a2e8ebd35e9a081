import { Backoff } from "./backoff.js";
import { isPassing, networkError, RejoinError } from "./error.js";
import { DEFAULT_SILENCE_MS, Exchange } from "./exchange.js";
import type { Options } from "./types.js";

/** Sends requests to one gateway with the current token. */
export class Gateway {
  /** Ends in a slash. */
  readonly base: string;
  readonly #fetch: typeof fetch;
  readonly #retryForMs: number;
  readonly #tokenSource: Options["token"];
  #token: Promise<string> | undefined;

  constructor(options: Options) {
    this.base = baseURL(options.url);
    this.#fetch = options.fetch ?? ((input, init) => fetch(input, init));
    this.#tokenSource = options.token;
    this.#retryForMs = options.retryForMs ?? 15_000;
    if (!(this.#retryForMs >= 0)) throw new RejoinError("bad_option", "retryForMs must be a number, 0 or more");
  }

  backoff(signal?: AbortSignal | null): Backoff {
    return new Backoff(this.#retryForMs, signal ?? undefined);
  }

  /** One try, and a second with a new token if the first is refused. */
  async open(path: string, init: RequestInit = {}, headersWithinMs = DEFAULT_SILENCE_MS): Promise<Exchange> {
    for (let renewed = false; ; renewed = true) {
      const token = (this.#token ??= this.#newToken());
      const headers = new Headers(init.headers);
      try {
        authorize(headers, await token);
      } catch (error) {
        if (this.#token === token) this.#token = undefined;
        throw error;
      }
      const exchange = await Exchange.open(this.#fetch, this.base + path, { ...init, headers }, headersWithinMs);
      const refused = exchange.response.status === 401 && runIdOf(exchange.response) === undefined;
      if (!refused || typeof this.#tokenSource !== "function") return exchange;
      // Requests that were refused together share one renewal.
      if (this.#token === token) this.#token = undefined;
      if (renewed) return exchange;
      exchange.close();
    }
  }

  /** Calls a JSON route, retrying passing trouble. The request must be safe to repeat. */
  async call<T>(path: string, init: RequestInit = {}): Promise<T> {
    const backoff = this.backoff(init.signal);
    for (;;) {
      try {
        const exchange = await this.open(path, init);
        if (!exchange.response.ok) throw await exchange.refusal();
        if (exchange.response.status !== 204) return (await exchange.json()) as T;
        exchange.close();
        return undefined as T;
      } catch (error) {
        if (!isPassing(error)) throw error;
        await backoff.wait(error);
      }
    }
  }

  async #newToken(): Promise<string> {
    try {
      return typeof this.#tokenSource === "function" ? await this.#tokenSource() : (this.#tokenSource ?? "");
    } catch (error) {
      // This is how fetch fails, and a token tends to expire while its holder is offline.
      throw error instanceof TypeError ? networkError(`the token callback failed: ${error.message}`, error) : error;
    }
  }
}

function authorize(headers: Headers, token: string): void {
  if (!token) return;
  if (!/^[ -~]+$/.test(token)) throw new RejoinError("bad_option", "the token must be printable ASCII on one line");
  // An Authorization header that is already there is meant for the backend.
  if (headers.has("Authorization")) headers.set("Rejoin-Key", token);
  else headers.set("Authorization", `Bearer ${token}`);
}

export function pageURL(): string | undefined {
  return (globalThis as { location?: Location }).location?.href;
}

function baseURL(url: string | URL = "/"): string {
  let parsed: URL | undefined;
  try {
    parsed = new URL(url, pageURL());
  } catch {
    // Reported below, with the other ways to be wrong.
  }
  if (!parsed || !/^https?:$/.test(parsed.protocol) || parsed.username || parsed.password) {
    throw new RejoinError("bad_option", "url must be the gateway's address, such as http://127.0.0.1:8788, with no password");
  }
  return parsed.origin + parsed.pathname.replace(/\/?$/, "/");
}

export function runPath(id: string): string {
  return `v1/runs/${segment(id)}`;
}

export function threadPath(thread: string): string {
  return `v1/threads/${segment(thread)}`;
}

function segment(id: unknown): string {
  // URL parsers resolve dot segments even when they are escaped, so these would reach another route.
  if (typeof id !== "string" || /^\.{0,2}$|\p{Surrogate}/u.test(id)) {
    throw new RejoinError("bad_option", `${JSON.stringify(id)} cannot be used as an id in a URL`);
  }
  return encodeURIComponent(id);
}

/** The run that a response belongs to. Refusals by the gateway itself name none. */
export function runIdOf(response: Response): string | undefined {
  const id = response.headers.get("Rejoin-Run-Id");
  return id === null ? undefined : decodeURIComponent(id);
}

/** Not crypto.randomUUID, which pages served over plain HTTP lack. */
export function newId(): string {
  return Array.from(crypto.getRandomValues(new Uint8Array(12)), (byte) => byte.toString(16).padStart(2, "0")).join("");
}
