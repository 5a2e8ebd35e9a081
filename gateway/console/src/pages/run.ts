import { isLive, type Message, newId, RejoinError, type Run, type Timeline, type Update } from "../api.js";
import { type Child, fill, h, patch, shortcuts } from "../dom.js";
import { count, messageOf, sentence } from "../format.js";
import { type Context, poll, runLink, runsLink, setTitle } from "../page.js";
import { AnswerView } from "../views/answer.js";
import { EventsView } from "../views/events.js";
import { messageCards, messageFacts } from "../views/message.js";
import { timelineView } from "../views/timeline.js";
import { ask, badge, button, callout, card, copyButton, elapsed, empty, loading, sourceOf, stale, statusBadge, timeAgo, toast, trouble } from "../widgets.js";

/** How long reading history may keep the page from painting. */
const SLICE_MS = 10;

export function runPage(context: Context, id: string): HTMLElement {
  const { api, signal } = context;
  setTitle(id);
  const root = h("div", { class: "stack run" }, loading());
  let screen: RunScreen | undefined;
  const load = async () => {
    const run = await api.client.get(id, { signal });
    if (!screen) {
      screen = new RunScreen(context, run, refresh);
      fill(root, ...screen.parts);
    }
    screen.showRun(run);
    screen.showTimeline(run, await api.timeline(id, signal));
    return isLive(run);
  };
  const refresh = poll(signal, 2000, load, (error) => {
    if (error instanceof RejoinError && error.status === 404) {
      screen = undefined;
      const back = h("a", { class: "button", href: "#/runs" }, "See all runs");
      const about = `“${id}” was deleted, has expired, or is someone else's.`;
      patch(root, h("div", { class: "card", "data-key": "gone" }, empty("search", "There is no such run", about, back)));
    } else if (screen) {
      screen.showTrouble(error);
    } else {
      patch(root, h("div", { class: "card", "data-key": "trouble" }, trouble(error)));
    }
  });
  return root;
}

class RunScreen {
  readonly parts: Child[];
  readonly #context: Context;
  readonly #id: string;
  readonly #refresh: () => void;
  /** Chosen once, so that a second click on Retry finds the first one's run. */
  readonly #retryId = newId();
  readonly #heading = h("div", { class: "heading" });
  readonly #notice = h("div", { class: "stack" });
  readonly #facts = h("dl", { class: "card strip" });
  readonly #metadata = h("div");
  readonly #extras = h("div", { class: "stack", hidden: true });
  readonly #timeline = h("div", {}, loading());
  readonly #connection = h("span", { class: "connection", role: "status" });
  readonly #answer = new AnswerView();
  readonly #events: EventsView;
  readonly #tabs: HTMLElement[];
  #run: Run;
  #message: Message | undefined;
  /** The id of the latest event, which the message should reach. */
  #wanted = "0";
  #reading = false;

  constructor(context: Context, run: Run, refresh: () => void) {
    this.#context = context;
    this.#id = run.id;
    this.#run = run;
    this.#refresh = refresh;
    this.#events = new EventsView(context.signal);
    this.#answer.following = this.#events.following = isLive(run);
    this.#answer.placeholder = "Waiting for the first words…";
    this.#tabs = ["Answer", "Events"].map((title, i) => h("button", { type: "button", role: "tab", click: () => this.#showTab(i) }, title));
    const keydown = ({ key }: KeyboardEvent) => {
      if (key === "ArrowLeft" || key === "ArrowRight") this.#showTab(this.#answer.element.hidden ? 0 : 1, true);
    };
    const header = h(
      "header",
      {},
      h("div", { class: "segments", role: "tablist", keydown }, ...this.#tabs),
      this.#connection,
      copyButton("Copy the answer", () => this.#answer.text),
    );
    const output = h("section", { class: "card output" }, header, h("div", { role: "tabpanel" }, this.#answer.element, this.#events.element));
    const aside = h("div", { class: "stack" }, this.#extras, card("Timeline", this.#timeline), this.#metadata);
    this.parts = [this.#heading, this.#notice, this.#facts, h("div", { class: "columns" }, output, aside)];

    this.#showTab(context.query.get("tab") === "events" ? 1 : 0);
    shortcuts(context.signal, {
      a: () => this.#showTab(0, true),
      e: () => this.#showTab(1, true),
      "/": () => {
        this.#showTab(1);
        this.#events.filter.focus();
      },
    });
    this.#readMessage();
    this.#follow().catch((error: unknown) => {
      if (context.signal.aborted) return;
      patch(this.#connection, badge("bad", "Disconnected"));
      this.#answer.placeholder = messageOf(error);
      toast(messageOf(error), "bad");
    });
  }

  showRun(run: Run): void {
    patch(
      this.#heading,
      h(
        "div",
        {},
        h("a", { class: "quiet", href: runsLink({}) }, "← Runs"),
        h("div", { class: "title" }, h("h1", {}, run.id), copyButton("Copy the id", () => run.id), statusBadge(run.status)),
      ),
      h(
        "div",
        { class: "actions" },
        isLive(run) && button("Cancel", "stop", () => this.#cancel()),
        run.status === "failed" && Boolean(run.backend ?? run.task) && button("Retry", "retry", () => this.#retry(), "primary"),
        button("Delete", "trash", () => this.#delete()),
      ),
    );
    patch(this.#notice, run.status === "failed" && callout("bad", sentence(run.reason ?? "failed"), run.error));
    patch(this.#metadata, run.metadata != null && card("Metadata", h("pre", { tabindex: 0 }, JSON.stringify(run.metadata, null, 2))));
    this.#run = run;
    this.#showFacts();
  }

  #showFacts(): void {
    const run = this.#run;
    const facts: [string, Child][] = [
      [run.task ? "Task" : run.backend ? "Backend" : "Source", sourceOf(run)],
      ["Thread", run.thread && h("a", { href: runsLink({ thread: run.thread }) }, run.thread)],
      ["User", run.user && h("a", { href: runsLink({ user: run.user }) }, run.user)],
      ["Retry of", run.retry_of && h("a", { href: runLink(run.retry_of) }, run.retry_of)],
      ["Started", timeAgo(run.created_at)],
      ["Duration", elapsed(run)],
      ["Events", count(run.events)],
      ["Attempt", run.attempt > 0 && count(run.attempt)],
      ["Reason", run.reason],
      ...(this.#message ? messageFacts(this.#message) : []),
    ];
    patch(this.#facts, ...facts.map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))));
  }

  showTimeline(run: Run, timeline: Timeline): void {
    const jumpTo = (id: string) => {
      this.#showTab(1);
      this.#events.jumpTo(id);
    };
    patch(this.#timeline, ...timelineView(run, timeline, jumpTo));
  }

  showTrouble(error: unknown): void {
    patch(this.#notice, stale(error));
  }

  #showTab(index: number, focus = false): void {
    [this.#answer, this.#events].forEach((view, i) => {
      view.element.hidden = i !== index;
      view.redraw();
    });
    this.#tabs.forEach((tab, i) => Object.assign(tab, { ariaSelected: String(i === index), tabIndex: i === index ? 0 : -1 }));
    if (focus) this.#tabs[index]?.focus();
    history.replaceState(null, "", runLink(this.#id, { tab: index === 1 ? "events" : null }));
  }

  /** Has the message read again, unless it is past the event with this id. */
  #readMessage(id?: string): void {
    this.#wanted = id ?? this.#wanted;
    if (this.#reading || this.#isCurrent()) return;
    this.#reading = true;
    const { api, signal } = this.#context;
    const began = performance.now();
    // A long answer costs more to read again, so it is asked for less often.
    const again = (pauseMs: number) =>
      setTimeout(() => {
        this.#reading = false;
        if (!signal.aborted) this.#readMessage();
      }, pauseMs);
    api.client.message(this.#id, { signal }).then(
      (message) => {
        this.#showMessage(message);
        again(Math.max(message.last_event_id === null ? 1000 : 100, 4 * (performance.now() - began)));
      },
      (error: unknown) => {
        this.#answer.placeholder = messageOf(error);
        if (!(error instanceof RejoinError) || error.status < 400 || error.status >= 500) again(2000);
      },
    );
  }

  #isCurrent(): boolean {
    return this.#message !== undefined && Number(this.#message.last_event_id) >= Number(this.#wanted);
  }

  #showMessage(message: Message): void {
    const [before, text] = [this.#message?.text ?? "", message.text ?? ""];
    const continues = text.startsWith(before);
    if (!continues) this.#answer.clear();
    this.#answer.append(continues ? text.slice(before.length) : text);
    if (message.status !== "queued" && message.status !== "running") {
      this.#answer.placeholder = "No text was found in this run. See its events.";
    }
    this.#message = message;
    const cards = messageCards(message);
    this.#extras.hidden = !cards.some(Boolean);
    patch(this.#extras, ...cards);
    this.#showFacts();
  }

  async #follow(): Promise<void> {
    const { api, signal } = this.#context;
    const follower = api.client.follow(this.#id, { signal, storage: null });
    const note = (name: string, data: Partial<Update>) =>
      this.#events.add({ type: "event", id: follower.cursor, name, data: JSON.stringify({ ...data, type: undefined }) });
    patch(this.#connection, "Reading history…");
    let painted = performance.now();
    for await (const update of follower) {
      switch (update.type) {
        case "event":
          this.#events.add(update);
          this.#readMessage(update.id);
          break;
        case "rewind":
          note("rejoin.rewind", { to: update.to });
          this.#events.strike(update.voided);
          this.#readMessage(update.id);
          this.#refresh();
          break;
        case "live":
          patch(this.#connection, badge("busy", "Live"));
          break;
        case "reconnecting":
          patch(this.#connection, badge("warn", "Reconnecting"));
          break;
        case "end":
          note("rejoin.end", update);
          patch(this.#connection);
          this.#readMessage(follower.cursor);
          this.#refresh();
      }
      if (performance.now() - painted > SLICE_MS && !document.hidden) {
        await new Promise((resolve) => setTimeout(resolve));
        painted = performance.now();
      }
    }
  }

  async #cancel(): Promise<void> {
    if (!(await ask("Cancel this run?", h("p", {}, "Its backend is stopped. The events so far are kept."), "Cancel the run"))) return;
    await this.#context.api.client.cancel(this.#id);
    this.#refresh();
  }

  async #retry(): Promise<void> {
    const run = await this.#context.api.retry(this.#id, this.#retryId);
    location.hash = runLink(run.id);
  }

  async #delete(): Promise<void> {
    const about = h("p", {}, "It is cancelled if it is live, and everything stored for it is removed for good.");
    if (!(await ask("Delete this run?", about, "Delete the run"))) return;
    await this.#context.api.delete(this.#id);
    location.hash = "#/runs";
    toast("Run deleted");
  }
}
