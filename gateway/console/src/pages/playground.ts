import { isLive, newId, Rejoin, type Run, type RunEvent } from "../api.js";
import { h, patch, stored } from "../dom.js";
import { count, messageOf, plural } from "../format.js";
import { type Context, poll, runLink, setTitle } from "../page.js";
import { AnswerView } from "../views/answer.js";
import { badge, button, card, empty, heading, meter, toast } from "../widgets.js";

const MAX_STEPS = 50;
const thread = stored("sessionStorage", "rejoin.playground");

/** The demo backend's events are {text}, but for an error. */
function textOf({ data }: RunEvent): string {
  return (JSON.parse(data) as { text?: string }).text ?? "";
}

export function playgroundPage(context: Context): HTMLElement {
  setTitle("Playground");
  if (context.info.demo) return new Playground(context).element;
  return h("div", { class: "card" }, empty("play", "The playground is off", "Start the gateway with --demo to try it."));
}

/** A network that can be unplugged. The client under test is not told: it sees its connection break. */
class Cable {
  isCut = false;
  #connections = new AbortController();
  readonly #plug = new EventTarget();

  readonly fetch: typeof fetch = async (input, init) => {
    const signal = init?.signal ?? new AbortController().signal;
    if (this.isCut) {
      await new Promise((resolve) => {
        this.#plug.addEventListener("in", resolve, { signal });
        signal.addEventListener("abort", resolve);
      });
    }
    return fetch(input, { ...init, signal: AbortSignal.any([signal, this.#connections.signal]) });
  };

  cut(): void {
    this.isCut = true;
    this.#connections.abort();
    this.#connections = new AbortController();
  }

  restore(): void {
    this.isCut = false;
    this.#plug.dispatchEvent(new Event("in"));
  }
}

class Playground {
  readonly element: HTMLElement;
  readonly #context: Context;
  readonly #cable = new Cable();
  readonly #answer = new AnswerView();
  readonly #state = h("span", { class: "connection", role: "status" });
  readonly #controls = h("div", { class: "actions" });
  readonly #progress = h("div", { class: "progress" });
  readonly #steps = h("ol", { class: "timeline", "aria-live": "polite" });
  #run: Run | undefined;
  #following = new AbortController();
  #ended = true;
  #received = 0;

  constructor(context: Context) {
    this.#context = context;
    const { api, signal } = context;
    thread.value ||= `playground-${newId().slice(0, 8)}`;
    this.#answer.placeholder = "Start a run. While it streams, cut the connection or reload the page.";
    const legend = h("footer", {}, h("span", {}, h("mark", {}, "Highlighted"), " text was written while this page was away."));
    const events = card("Events", this.#progress);
    events.querySelector("header")?.append(this.#state);
    this.element = h(
      "div",
      { class: "stack" },
      heading("Playground", "Try to lose a word. The run lives in rejoin, not in this connection."),
      h(
        "div",
        { class: "columns" },
        h("section", { class: "card output playground" }, h("header", {}, this.#controls), this.#answer.element, legend),
        h("div", { class: "stack" }, events, card("What happened", this.#steps)),
      ),
    );
    this.#draw();

    api.client.latestRun(thread.value, { signal }).then(
      (run) => (run && !this.#run ? this.#show(run, true) : undefined),
      (error: unknown) => this.#report(error),
    );
    // This does not go through the cable, so the page can show the run going on without it.
    const recount = async () => {
      const shown = this.#run;
      if (!shown || !isLive(shown)) return;
      const run = await api.client.get(shown.id, { signal });
      if (this.#run === shown) this.#run = run;
      this.#draw();
    };
    poll(signal, 400, recount, () => undefined);
  }

  async #start(): Promise<void> {
    const { api, signal } = this.#context;
    this.#show(await api.client.start({ backend: "demo", thread: thread.value, on_conflict: "replace", body: {} }, { signal }), false);
  }

  #show(run: Run, found: boolean): void {
    this.#following.abort();
    this.#following = new AbortController();
    this.#run = run;
    this.#ended = false;
    this.#received = 0;
    this.#cable.restore();
    this.#answer.clear();
    this.#answer.following = true;
    this.#answer.placeholder = "Waiting for the first words…";
    this.#steps.replaceChildren();
    if (found) this.#step("attempt", "Page loaded", "Found this thread's run, and asked for all of it.");
    else this.#step("attempt", "Run started", "The demo backend is streaming made-up words.");
    this.#draw();
    const signal = AbortSignal.any([this.#context.signal, this.#following.signal]);
    this.#follow(run.id, found, signal).catch((error: unknown) => {
      if (signal.aborted) return;
      this.#ended = true;
      this.#draw();
      this.#report(error);
    });
  }

  async #follow(id: string, found: boolean, signal: AbortSignal): Promise<void> {
    const follower = new Rejoin({ ...this.#context.api.options, retryForMs: Infinity, fetch: this.#cable.fetch }).follow(id, { signal });
    /** How many events have come since the page was last away, until it is live again. */
    let missed = found ? 0 : undefined;
    let cursor = "";
    const caughtUp = () => {
      if (missed === undefined) return;
      const from = cursor ? `after Last-Event-ID ${cursor}` : "from the start";
      this.#step("completed", "Caught up", `${plural(missed, "event")} replayed ${from}.`);
      missed = undefined;
    };
    for await (const update of follower) {
      if (update.type === "event") {
        this.#received++;
        this.#answer.append(textOf(update), missed !== undefined);
        if (missed !== undefined) missed++;
      } else if (update.type === "reconnecting" && missed === undefined) {
        missed = 0;
        cursor = follower.cursor;
        this.#step("rewind", "Connection lost", cursor ? `The last event here has id ${cursor}.` : "No event had come yet.");
      } else if (update.type === "rewind") {
        this.#answer.clear();
        this.#answer.append(follower.events.map(textOf).join(""));
        this.#step("rewind", "Rewound", "Another producer took over from the last checkpoint.");
      } else if (update.type === "live") {
        caughtUp();
      } else if (update.type === "end") {
        caughtUp();
        this.#ended = true;
        if (this.#run) this.#run = { ...this.#run, status: update.status };
        this.#answer.placeholder = "The run ended before its first word.";
        this.#step(update.status, `Run ${update.status}`, update.error ?? `${plural(this.#received, "event")} received.`);
      }
      this.#draw();
    }
  }

  #step(kind: string, title: string, detail: string): void {
    const time = h("time", {}, new Date().toLocaleTimeString());
    this.#steps.append(h("li", { class: kind }, h("div", {}, h("strong", {}, title), time, h("span", {}, detail))));
    if (this.#steps.children.length > MAX_STEPS) this.#steps.firstChild?.remove();
    this.#steps.scrollTop = this.#steps.scrollHeight;
  }

  #report(error: unknown): void {
    if (!this.#context.signal.aborted) toast(messageOf(error), "bad");
  }

  #draw(): void {
    const run = this.#run;
    const active = run !== undefined && !this.#ended;
    const { isCut } = this.#cable;
    const toggle = () => {
      if (this.#cable.isCut) this.#cable.restore();
      else this.#cable.cut();
      this.#draw();
    };
    const plug = isCut ? button("Reconnect", "link", toggle, "primary") : button("Cut the connection", "cut", toggle, "primary");
    // One element for both labels, so that it keeps the keyboard's focus.
    plug.dataset.key = "plug";
    patch(
      this.#controls,
      active ? plug : button(run ? "Start another run" : "Start a run", "play", () => this.#start(), "primary"),
      active && button("Reload", "retry", () => location.reload()),
      active && button("Stop", "stop", () => this.#run && this.#context.api.client.cancel(this.#run.id)),
    );
    patch(this.#state, active && (isCut ? badge("warn", "Disconnected") : badge("busy", "Live")));

    const total = Math.max(run?.events ?? 0, this.#received);
    const row = (label: string, value: number, tone: "busy" | "warn") =>
      h("div", {}, h("span", {}, label), h("strong", {}, count(value)), meter(label, value, total, tone));
    patch(
      this.#progress,
      row("Stored by rejoin", total, "busy"),
      row("Received by this page", this.#received, isCut ? "warn" : "busy"),
      run && h("a", { href: runLink(run.id) }, "Inspect this run →"),
    );
  }
}
