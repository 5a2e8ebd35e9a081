import { Gateway, runPath } from "../../../client/src/gateway.js";
import { type Options, Rejoin, type Run } from "../../../client/src/index.js";

export { isLive } from "../../../client/src/body.js";
export { newId } from "../../../client/src/gateway.js";
export { type Message, Rejoin, RejoinError, type Run, type RunEvent, type Update } from "../../../client/src/index.js";

export interface Info {
  version: string;
  auth: boolean;
  demo: boolean;
}

/** An operator's list of every tenant's runs says whose each is. */
export type ListedRun = Run & { tenant?: string };

export interface RunList {
  runs: ListedRun[];
  next_cursor: string | null;
}

export interface TimelineEntry {
  kind: "start" | "attempt" | "checkpoint" | "rewind" | "handover" | "end";
  id: string;
  at: string;
  attempt: number;
  events: number;
  producer?: string;
  to?: string;
  reason?: string;
}

export interface Timeline {
  entries: TimelineEntry[];
  truncated: boolean;
}

export interface Health {
  nats: string;
  producers: {
    name: string;
    running: number;
    capacity: number;
    draining: boolean;
    exhausted: boolean;
    memory: number;
    queues: string[] | null;
  }[];
  streams: {
    name: string;
    messages: number;
    bytes: number;
    max_bytes: number;
    consumers: number;
    leader: string;
    replicas: number;
    current: number;
  }[];
  queues: { name: string; waiting: number; running: number }[];
  tenants: { tenant: string; held: number }[];
}

/** The client, and beside it the routes that only an operator needs. */
export class Api {
  readonly options: Options;
  readonly client: Rejoin;
  readonly #gateway: Gateway;

  constructor(token = "", onRefused?: () => void, tenant?: string | null) {
    this.options = {
      // Relative, so that the console also works under a path prefix.
      url: ".",
      token,
      // Someone is watching: a short blip is hidden, and anything longer is shown.
      retryForMs: 1500,
      fetch: async (input, init) => {
        const headers = new Headers(init?.headers);
        if (tenant) headers.set("Rejoin-Tenant", encodeURIComponent(tenant));
        const response = await fetch(input, { ...init, headers });
        if (response.status === 401) onRefused?.();
        return response;
      },
    };
    this.client = new Rejoin(this.options);
    this.#gateway = new Gateway(this.options);
  }

  get url(): string {
    return this.#gateway.base;
  }

  info(): Promise<Info> {
    return this.#gateway.call("v1/info");
  }

  list(query: URLSearchParams, signal?: AbortSignal): Promise<RunList> {
    return this.#gateway.call(`v1/runs?${query.toString()}`, { signal });
  }

  timeline(id: string, signal: AbortSignal): Promise<Timeline> {
    return this.#gateway.call(`${runPath(id)}/timeline`, { signal });
  }

  health(signal: AbortSignal): Promise<Health> {
    return this.#gateway.call("v1/health", { signal });
  }

  retry(id: string, as: string): Promise<Run> {
    return this.#gateway.call(`${runPath(id)}/retry`, { method: "POST", body: JSON.stringify({ id: as }) });
  }

  delete(id: string): Promise<undefined> {
    return this.#gateway.call(runPath(id), { method: "DELETE" });
  }
}
