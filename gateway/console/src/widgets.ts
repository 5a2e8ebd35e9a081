import { RejoinError, type Run } from "./api.js";
import { type Child, h } from "./dom.js";
import { ago, duration, messageOf, moment, sentence } from "./format.js";

const ICONS = {
  alert: "M12 8v5m0 3.5v.01M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  cut: "M3 12h5m8 0h5M10 17l4-10",
  keys: "M3 6h18v12H3zM7 10h.01M12 10h.01M17 10h.01M8 14h8",
  link: "M3 12h18m-5-5 5 5-5 5",
  list: "M4 7h16M4 12h16M4 17h9",
  out: "M10 4H5v16h5m6-12 4 4-4 4m4-4H10",
  play: "M7 5v14l12-7z",
  retry: "M19.5 13A7.6 7.6 0 1 1 18 7.5M19 3.5V8h-4.5",
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14m5 12 4.5 4.5",
  stop: "M6.5 6.5h11v11h-11z",
  theme: "M20 14A8.2 8.2 0 0 1 10 4a8.2 8.2 0 1 0 10 10",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
};
export type Icon = keyof typeof ICONS;
export type Tone = "good" | "bad" | "warn" | "busy" | "plain";

export function icon(name: Icon): SVGElement {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  svg.appendChild(document.createElementNS("http://www.w3.org/2000/svg", "path")).setAttribute("d", ICONS[name]);
  return svg;
}

export function badge(tone: Tone, text: string): HTMLElement {
  return h("span", { class: `badge ${tone}` }, text);
}

export function statusBadge(status: Run["status"]): HTMLElement {
  const tones = { queued: "warn", running: "busy", completed: "good", failed: "bad", cancelled: "plain" } as const;
  return badge(tones[status], sentence(status));
}

export function sourceOf(run: Run): string {
  return run.backend ?? run.task ?? "pushed";
}

export function timeAgo(time: string): HTMLElement {
  return h("time", { datetime: time, title: moment(time) }, ago(time));
}

export function elapsed(run: Run): string {
  return duration((run.ended_at ? Date.parse(run.ended_at) : Date.now()) - Date.parse(run.created_at));
}

/** A button that ignores clicks while its action is under way, and reports a failure. */
export function button(label: string, symbol: Icon | null, action: () => unknown, kind = ""): HTMLButtonElement {
  let busy = false;
  const act = async () => {
    if (busy) return;
    busy = true;
    element.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(messageOf(error), "bad");
    }
    busy = false;
    element.ariaBusy = null;
  };
  const props = { type: "button", class: `button ${kind}`, "data-key": label, click: () => void act() };
  const element = h("button", props, symbol && icon(symbol), h("span", {}, label));
  return element;
}

export function iconButton(label: string, symbol: Icon, action: () => unknown): HTMLButtonElement {
  return Object.assign(button(label, symbol, action, "bare"), { title: label });
}

export function copyButton(label: string, text: () => string): HTMLButtonElement {
  return iconButton(label, "copy", async () => {
    if (!isSecureContext) throw new Error("Browsers allow copying only over HTTPS. Select the text instead.");
    await navigator.clipboard.writeText(text());
    toast("Copied");
  });
}

export function toast(message: string, tone: Tone = "plain"): void {
  document.querySelector(".toast")?.remove();
  const element = document.body.appendChild(h("div", { class: `toast ${tone}`, role: "alert" }, message));
  setTimeout(() => element.remove(), tone === "bad" ? 8000 : 2500);
}

/** Shows a modal dialog, and resolves with whether its action was chosen. */
export function ask(title: string, body: Child, action?: string): Promise<boolean> {
  const dialog: HTMLDialogElement = h(
    "dialog",
    { "aria-label": title },
    h("h2", {}, title),
    body,
    h(
      "div",
      { class: "actions" },
      button(action ? "Keep it" : "Close", null, () => dialog.close()),
      action && button(action, null, () => dialog.close("yes"), "danger"),
    ),
  );
  document.body.appendChild(dialog).showModal();
  const open = new AbortController();
  addEventListener("hashchange", () => dialog.close(), { signal: open.signal });
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      open.abort();
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

export function heading(title: string, about: Child, ...aside: Child[]): HTMLElement {
  return h("div", { class: "heading" }, h("div", {}, h("h1", {}, title), h("p", {}, about)), ...aside);
}

export function card(title: string, ...body: Child[]): HTMLElement {
  return h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title)), ...body);
}

export function callout(tone: Tone, title: string, detail: Child): HTMLElement {
  const text = h("div", {}, h("strong", {}, title), h("p", {}, detail));
  return h("div", { class: `callout ${tone}`, role: "status" }, icon("alert"), text);
}

export function empty(symbol: Icon, title: string, about: Child, ...more: Child[]): HTMLElement {
  return h("div", { class: "empty", "data-key": title }, icon(symbol), h("h2", {}, title), h("p", {}, about), ...more);
}

export function loading(): HTMLElement {
  return h("div", { class: "loading", role: "status", "data-key": "loading" }, "Loading…");
}

/** Explains why there is nothing to show. The caller goes on trying. */
export function trouble(error: unknown): HTMLElement {
  const { status, code } = error instanceof RejoinError ? error : { status: 0, code: "" };
  if (code === "network") {
    return empty("cut", "The gateway is not answering", "Runs carry on without this page. It will recover as soon as the gateway does.");
  }
  return empty("alert", status === 403 ? "This key may not see that" : "That did not load", messageOf(error));
}

/** Says that what is on the screen is old. */
export function stale(error: unknown): HTMLElement {
  return callout("warn", "Not up to date. Trying again.", `The last refresh failed: ${messageOf(error)}`);
}

export interface Column<Row> {
  title: string;
  /** "number" aligns right, and "wide" is left out on a phone. */
  class?: string;
  cell: (row: Row) => Child;
}

export function table<Row>(name: string, columns: Column<Row>[], rows: Row[], key: (row: Row) => string): HTMLElement {
  const head = columns.map((column) => h("th", { scope: "col", class: column.class }, column.title));
  const body = rows.map((row) =>
    h("tr", { "data-key": key(row) }, ...columns.map((column) => h("td", { class: column.class }, column.cell(row)))),
  );
  return h("table", { class: name }, h("thead", {}, h("tr", {}, ...head)), h("tbody", {}, ...body));
}

export function meter(label: string, value: number, max: number, tone: Tone = "busy"): HTMLElement {
  return h("progress", { class: tone, value, max: Math.max(1, max), "aria-label": label });
}
