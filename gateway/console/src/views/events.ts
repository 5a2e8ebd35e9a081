import type { RunEvent } from "../api.js";
import { h, oncePerFrame, patch } from "../dom.js";
import { count, plural } from "../format.js";
import { badge, copyButton, icon } from "../widgets.js";

/** Must match .event in the style sheet. */
const ROW_HEIGHT = 30;
/** Browsers cannot make an element much taller. Past this, a pixel of scrolling moves more than a pixel of rows. */
const MAX_HEIGHT = 8_000_000;
const MAX_PREVIEW_LENGTH = 300;
const MAX_DETAIL_LENGTH = 100_000;

const isOurs = ({ name }: RunEvent) => name === "rejoin.end" || name === "rejoin.rewind";

/** A run's raw events, voided ones too. Only the rows in view are in the document. */
export class EventsView {
  readonly element: HTMLElement;
  readonly filter = h("input", { type: "search", placeholder: "Filter by id, name or data", "aria-label": "Filter events" });
  /** Whether to keep the end in view. The reader changes this by scrolling. */
  following = false;
  readonly redraw = oncePerFrame(() => this.#draw());
  readonly #all: RunEvent[] = [];
  readonly #voided = new Set<RunEvent>();
  readonly #rows = h("div", { class: "rows" });
  readonly #spacer = h("div", {}, this.#rows);
  readonly #list = h("div", { class: "event-list", role: "listbox", tabindex: 0, "aria-label": "Events" }, this.#spacer);
  readonly #summary = h("span");
  readonly #detail = h("div", { class: "event-detail" });
  #shown = this.#all;
  #stored = 0;
  #needle = "";
  #selected = -1;
  #reveal: "near" | "middle" | undefined;

  constructor(signal: AbortSignal) {
    const toolbar = h("div", { class: "toolbar" }, h("div", { class: "search" }, icon("search"), this.filter), this.#summary);
    const head = h("div", { class: "event head", "aria-hidden": "true" }, ...["Id", "Event", "Data"].map((title) => h("span", {}, title)));
    this.element = h("div", { class: "events" }, toolbar, head, this.#list, this.#detail);
    this.filter.addEventListener("input", () => this.#applyFilter());
    this.#list.addEventListener("keydown", (event) => this.#onKey(event));
    this.#list.addEventListener("scroll", () => this.#onScroll());
    this.#rows.addEventListener("pointerdown", ({ target }) => {
      const row = target instanceof Element ? target.closest<HTMLElement>(".event") : null;
      if (row) this.#select(Number(row.dataset.key));
    });
    addEventListener("resize", this.redraw, { signal });
  }

  add(event: RunEvent): void {
    this.#all.push(event);
    if (!isOurs(event)) this.#stored++;
    if (this.#needle && this.#matches(event)) this.#shown.push(event);
    this.redraw();
  }

  strike(events: RunEvent[]): void {
    for (const event of events) this.#voided.add(event);
    this.redraw();
  }

  /** Selects the last event at or before `id`. */
  jumpTo(id: string): void {
    this.filter.value = "";
    this.#applyFilter();
    this.#select(this.#all.findLastIndex((event) => Number(event.id) <= Number(id)));
    this.#reveal = "middle";
    this.#list.focus();
  }

  #matches({ id, name, data }: RunEvent): boolean {
    return id.startsWith(this.#needle) || name.toLowerCase().includes(this.#needle) || data.toLowerCase().includes(this.#needle);
  }

  #applyFilter(): void {
    this.#needle = this.filter.value.toLowerCase();
    this.#shown = this.#needle ? this.#all.filter((event) => this.#matches(event)) : this.#all;
    this.#selected = -1;
    this.#list.scrollTop = 0;
    this.redraw();
  }

  #select(index: number): void {
    this.#selected = Math.min(Math.max(index, 0), this.#shown.length - 1);
    this.following = false;
    this.#reveal = "near";
    this.redraw();
  }

  #onKey(event: KeyboardEvent): void {
    const page = Math.floor(this.#list.clientHeight / ROW_HEIGHT);
    const moves: Record<string, number> = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity };
    const move = moves[event.key];
    if (move === undefined) return;
    event.preventDefault();
    const firstInView = Number(this.#rows.querySelector<HTMLElement>(".event")?.dataset.key ?? 0);
    this.#select(this.#selected < 0 && Number.isFinite(move) ? firstInView : this.#selected + move);
  }

  #onScroll(): void {
    const { scrollTop, scrollHeight, clientHeight } = this.#list;
    this.following = this.#selected < 0 && scrollTop > 0 && scrollTop + clientHeight >= scrollHeight - 2;
    this.redraw();
  }

  #draw(): void {
    if (this.element.offsetParent === null) return;
    const shown = this.#shown;
    const matching = this.#needle ? `${count(shown.length)} shown · ` : "";
    const voided = this.#voided.size > 0 ? `, ${count(this.#voided.size)} voided` : "";
    patch(this.#summary, `${matching}${plural(this.#stored, "event")}${voided}`);
    this.#drawDetail(shown[this.#selected]);

    const list = this.#list;
    const view = list.clientHeight;
    const full = shown.length * ROW_HEIGHT;
    const scale = full > MAX_HEIGHT ? (full - view) / (MAX_HEIGHT - view) : 1;
    this.#spacer.style.height = `${Math.min(full, MAX_HEIGHT)}px`;
    if (this.following) list.scrollTop = MAX_HEIGHT;
    if (this.#reveal) {
      const top = this.#selected * ROW_HEIGHT;
      const wanted = this.#reveal === "middle" ? top - Math.floor(view / ROW_HEIGHT / 2) * ROW_HEIGHT : list.scrollTop * scale;
      list.scrollTop = Math.min(Math.max(wanted, top + ROW_HEIGHT - view), top) / scale;
      this.#reveal = undefined;
    }

    const offset = list.scrollTop * scale;
    const first = Math.floor(offset / ROW_HEIGHT);
    this.#rows.style.transform = `translateY(${list.scrollTop - (offset % ROW_HEIGHT)}px)`;
    const rows = shown.slice(first, first + Math.ceil(view / ROW_HEIGHT) + 1).map((event, i) => this.#row(event, first + i));
    patch(this.#rows, ...rows);
    list.dataset.placeholder = shown.length > 0 ? "" : this.#needle ? "No event matches." : "No events yet.";
    list.setAttribute("aria-activedescendant", this.#selected < 0 ? "" : `event-${this.#selected}`);
  }

  #row(event: RunEvent, index: number): HTMLElement {
    const kind = this.#voided.has(event) ? "voided" : isOurs(event) ? "ours" : "";
    const props = {
      id: `event-${index}`,
      class: `event ${kind}`,
      role: "option",
      "data-key": index,
      "aria-selected": String(index === this.#selected),
      "aria-posinset": index + 1,
      "aria-setsize": this.#shown.length,
    };
    const cells = [event.id, event.name, event.data.slice(0, MAX_PREVIEW_LENGTH)];
    return h("div", props, ...cells.map((text) => h("span", {}, text)));
  }

  #drawDetail(event: RunEvent | undefined): void {
    if (!event) {
      patch(this.#detail);
      return;
    }
    const cut = event.data.length > MAX_DETAIL_LENGTH;
    const header = h(
      "header",
      { "data-key": event.id },
      h("span", { class: "id" }, `${event.id} · ${event.name}`),
      this.#voided.has(event) && badge("warn", "Voided by a rewind"),
      h("span", {}, `${cut ? `first ${count(MAX_DETAIL_LENGTH)} of ` : ""}${plural(event.data.length, "character")}`),
      copyButton("Copy the data", () => event.data),
    );
    patch(this.#detail, header, h("pre", { tabindex: 0 }, event.data.slice(0, MAX_DETAIL_LENGTH)));
  }
}
