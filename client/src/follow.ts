import type { Backoff } from "./backoff.js";
import { SavedCursor } from "./cursor.js";
import { isPassingForReader, RejoinError } from "./error.js";
import type { Gateway } from "./gateway.js";
import { type Frame, FrameParser } from "./sse.js";
import type { Follower, FollowOptions, Run, RunEvent, Update } from "./types.js";

type End = Pick<Run, "status" | "reason" | "error">;

/** Follows the event view of a run or a thread across any number of connections. */
export class EventFollower implements Follower {
  events: RunEvent[] = [];
  cursor: string;
  readonly #gateway: Gateway;
  readonly #path: string;
  readonly #isThread: boolean;
  readonly #options: FollowOptions;
  readonly #saved: SavedCursor;
  #text = newTextDecoder();
  #looping = false;

  constructor(gateway: Gateway, kind: "run" | "thread", path: string, options: FollowOptions) {
    this.#gateway = gateway;
    this.#path = path;
    this.#isThread = kind === "thread";
    this.#options = options;
    this.#saved = new SavedCursor(gateway.base + path, options.storage);
    const { from = "start" } = options;
    const cursor: unknown = from === "start" ? "" : from === "saved" ? this.#saved.load() : from.after;
    if (typeof cursor !== "string" || !/^[!-~]*$/.test(cursor)) {
      throw new RejoinError("bad_option", 'from must be "start", "saved" or { after: an event id }');
    }
    this.cursor = cursor;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Update> {
    if (this.#looping) throw new RejoinError("bad_option", "a follower serves one loop at a time: call follow again");
    this.#looping = true;
    const backoff = this.#gateway.backoff(this.#options.signal);
    try {
      for (;;) {
        try {
          yield* this.#connect(backoff);
          return;
        } catch (error) {
          if (!isPassingForReader(error)) throw error;
          yield { type: "reconnecting", error };
          await backoff.wait(error);
        }
      }
    } finally {
      this.#looping = false;
    }
  }

  /** Reads one connection, and returns only if the run has ended. */
  async *#connect(backoff: Backoff): AsyncGenerator<Update> {
    const { signal } = this.#options;
    const headers = { Accept: "text/event-stream", ...(this.cursor && { "Last-Event-ID": this.cursor }) };
    // Without no-store, a browser queues a second tab's request for the same URL behind the first.
    const exchange = await this.#gateway.open(`${this.#path}/events`, { headers, signal, cache: "no-store" });
    const { response } = exchange;
    if (!response.ok) throw await exchange.refusal();
    if (response.status === 204) {
      exchange.close();
      yield endOf(await this.#gateway.call<Run>(this.#path, { signal }));
      return;
    }
    if (!response.headers.get("Content-Type")?.startsWith("text/event-stream")) {
      throw exchange.unexpected("something other than an event stream");
    }
    backoff.neverGiveUp();

    const parser = new FrameParser();
    for await (const chunk of exchange.chunks()) {
      for (const frame of parser.feed(chunk)) {
        signal?.throwIfAborted();
        backoff.reset();
        const update = this.#apply(frame);
        try {
          if (update) yield update;
        } finally {
          // Saved after the loop's body, so that a reload in the middle of it cannot skip the event.
          if (frame.id) this.#saved.save(frame.id);
        }
        if (update?.type === "end" && !this.#isThread) return;
      }
    }
    throw new RejoinError("network", "the gateway closed the stream", { retryAfterMs: parser.retryMs });
  }

  #apply({ id, name, data }: Frame): Update | undefined {
    if (id) this.cursor = id;
    switch (name) {
      case "rejoin.live":
        return { type: "live" };
      case "rejoin.end":
        return endOf(JSON.parse(data) as End);
      case "rejoin.run":
        this.events = [];
        this.#text = newTextDecoder();
        return { type: "run", run: JSON.parse(data) as Run };
      case "rejoin.rewind": {
        const { to } = JSON.parse(data) as { to: string };
        const lastKept = this.events.findLastIndex((event) => position(event.id) <= position(to));
        this.#text = newTextDecoder();
        return { type: "rewind", id, to, voided: this.events.splice(lastKept + 1) };
      }
      case "rejoin.chunk": {
        const bytes = chunkBytes(data);
        return this.#keep({ type: "event", id, name, data: this.#text.decode(bytes, { stream: true }), bytes });
      }
      default:
        // Other names of ours belong to a newer gateway, and are not the backend's events.
        return name.startsWith("rejoin.") ? undefined : this.#keep({ type: "event", id, name, data });
    }
  }

  #keep(event: RunEvent): RunEvent {
    if (this.#options.keep !== false) this.events.push(event);
    return event;
  }
}

function newTextDecoder(): TextDecoder {
  return new TextDecoder("utf-8", { ignoreBOM: true });
}

function endOf({ status, reason, error }: End): Update {
  return { type: "end", status, reason: reason ?? null, error: error ?? null };
}

/** An id's place in its run. A thread's ids have the run's entry and a dash in front. */
function position(id: string): number {
  return Number(id.slice(id.indexOf("-") + 1));
}

function chunkBytes(data: string): Uint8Array {
  const { text, base64 } = JSON.parse(data) as { text?: string; base64?: string };
  return base64 === undefined ? new TextEncoder().encode(text) : Uint8Array.from(atob(base64), (c) => c.charCodeAt(0));
}
