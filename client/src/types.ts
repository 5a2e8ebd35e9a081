import type { RejoinError } from "./error.js";

/** How to reach a gateway. */
export interface Options {
  /** The gateway's base URL. In a browser it may be relative, and defaults to the page's origin. */
  url?: string | URL;
  /** An API key, JWT or read token. A function is called once, then again whenever its token is refused. */
  token?: string | (() => string | Promise<string>);
  /** Replaces the global `fetch`. */
  fetch?: typeof fetch;
  /**
   * How long a request that has had no answer yet is retried, counted from its first failure. Default 15,000.
   * A stream that has been answered once is resumed until its signal aborts.
   */
  retryForMs?: number;
}

/** A run, as the HTTP API gives it. */
export interface Run {
  id: string;
  thread: string | null;
  /** The owner, which is a JWT's `sub`. Earlier gateways do not send it. */
  user?: string | null;
  status: "queued" | "running" | "completed" | "failed" | "cancelled";
  reason: string | null;
  error: string | null;
  attempt: number;
  events: number;
  last_event_id: string | null;
  created_at: string;
  started_at: string | null;
  ended_at: string | null;
  metadata: unknown;
  backend: string | null;
  task: string | null;
  retry_of: string | null;
}

/** The body of `POST /v1/runs`. Name a `backend`, a `task`, or neither to push the events yourself. */
export interface StartRequest {
  id?: string;
  thread?: string;
  on_conflict?: "reject" | "replace";
  metadata?: unknown;
  backend?: string;
  path?: string;
  headers?: Record<string, string>;
  body?: unknown;
  task?: string;
  input?: unknown;
  /** Cancel the run once it has had no reader for this long, such as "30s". */
  cancel_unread?: string;
}

/** A run's answer so far, with rewinds applied. What the stream has not reported is null. */
export interface Message {
  status: Run["status"];
  /** Following from here continues the message exactly. */
  last_event_id: string | null;
  first_token_ms: number | null;
  text: string | null;
  reasoning: string | null;
  /** `arguments` is JSON text, as far as it has come. */
  tool_calls: { id: string | null; name: string | null; arguments: string }[];
  finish_reason: string | null;
  model: string | null;
  usage: { input_tokens: number | null; output_tokens: number | null } | null;
}

/** One event of a run. */
export interface RunEvent {
  type: "event";
  /** Within a run, ids rise as decimal numbers. */
  id: string;
  /** The SSE event name: "message" if the backend gave none, "rejoin.chunk" for plain text and binary. */
  name: string;
  data: string;
  /** The exact bytes of a "rejoin.chunk", whose `data` is those bytes read as UTF-8. */
  bytes?: Uint8Array;
}

/** What following yields. */
export type Update =
  | RunEvent
  /** A new attempt took over: everything after `to` is void. `voided` is what just left `Follower.events`. */
  | { type: "rewind"; id: string; to: string; voided: RunEvent[] }
  /** History is done and what comes next is live. Comes again after each reconnect. */
  | { type: "live" }
  /** The connection is lost, and the follower is about to try again. */
  | { type: "reconnecting"; error: RejoinError }
  /** Only when following a thread: one of its runs begins. */
  | { type: "run"; run: Run }
  | { type: "end"; status: Run["status"]; reason: string | null; error: string | null };

export interface FollowOptions {
  /**
   * Where to begin. "start" (the default) replays everything, for a page whose state is gone. "saved" goes on after
   * the last update this tab handled, for a page that kept its state. `{ after }` goes on after an id you kept.
   */
  from?: "start" | "saved" | { after: string };
  /** Where the cursor is saved. Defaults to `sessionStorage` if there is one; null saves nothing. */
  storage?: Pick<Storage, "getItem" | "setItem" | "removeItem"> | null;
  /** Set to false to leave `Follower.events` empty, so that memory does not grow with the run. */
  keep?: boolean;
  /** Aborting stops following, and the loop throws the signal's reason. The run goes on. */
  signal?: AbortSignal;
}

/** Loop over it with `for await`. Leaving the loop closes the connection; a later loop goes on from `cursor`. */
export interface Follower extends AsyncIterable<Update> {
  /** The current run's events that this follower has yielded, with rewinds applied. */
  readonly events: readonly RunEvent[];
  /** The id of the last update yielded, or "" before the first. */
  readonly cursor: string;
}
