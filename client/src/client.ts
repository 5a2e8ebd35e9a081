import { RejoinError } from "./error.js";
import { EventFollower } from "./follow.js";
import { Gateway, newId, runPath, threadPath } from "./gateway.js";
import type { Follower, FollowOptions, Message, Options, Run, StartRequest } from "./types.js";

interface CallOptions {
  signal?: AbortSignal;
}

/** Starts, follows and cancels runs. Every call is retried through passing trouble. */
export class Rejoin {
  readonly #gateway: Gateway;

  constructor(options: Options = {}) {
    this.#gateway = new Gateway(options);
  }

  /** Starts a run. It is given an id first, so that a retry finds the same run instead of starting another. */
  async start(
    request: StartRequest,
    { signal }: CallOptions = {},
  ): Promise<Run & { events_url: string; stream_url: string; read_token: string }> {
    const body = JSON.stringify({ ...request, id: request.id || newId() });
    return this.#gateway.call("v1/runs", { method: "POST", headers: { "Content-Type": "application/json" }, body, signal });
  }

  async get(id: string, { signal }: CallOptions = {}): Promise<Run> {
    return this.#gateway.call(runPath(id), { signal });
  }

  /** The run's answer so far, whether it is live or has ended. */
  async message(id: string, { signal }: CallOptions = {}): Promise<Message> {
    return this.#gateway.call(`${runPath(id)}/message`, { signal });
  }

  /** Stops a run. It does no harm to a run that has ended, whose status stays as it was. */
  async cancel(id: string, { signal }: CallOptions = {}): Promise<Pick<Run, "id" | "status">> {
    return this.#gateway.call(`${runPath(id)}/cancel`, { method: "POST", signal });
  }

  /** The thread's latest run, live or ended, or null if it has none. A page calls this when it loads. */
  async latestRun(thread: string, { signal }: CallOptions = {}): Promise<Run | null> {
    try {
      return await this.#gateway.call<Run>(`${threadPath(thread)}/run`, { signal });
    } catch (error) {
      if (error instanceof RejoinError && error.status === 404 && error.code !== "bad_response") return null;
      throw error;
    }
  }

  /** Follows a run to its end: each event once, in order. */
  follow(id: string, options: FollowOptions = {}): Follower {
    return new EventFollower(this.#gateway, "run", runPath(id), options);
  }

  /** Follows each run of a thread in turn, whoever starts it, until you leave the loop. */
  followThread(thread: string, options: FollowOptions = {}): Follower {
    return new EventFollower(this.#gateway, "thread", threadPath(thread), options);
  }
}
