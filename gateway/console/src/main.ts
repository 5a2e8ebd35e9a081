import { Api, type Info } from "./api.js";
import { fill, h, shortcuts, stored } from "./dom.js";
import { type Context, currentTenant, poll, setTitle } from "./page.js";
import { healthPage } from "./pages/health.js";
import { playgroundPage } from "./pages/playground.js";
import { runPage } from "./pages/run.js";
import { runsPage } from "./pages/runs.js";
import { signInPage } from "./pages/signin.js";
import { ask, empty, iconButton, loading, trouble } from "./widgets.js";

const SHORTCUTS = {
  "1 2 3": "Go to runs, health or the playground",
  "/": "Filter",
  "j k": "Next or previous run",
  "a e": "A run's answer or its events",
  "↑ ↓": "Move through events",
  "?": "Show this list",
};

const key = stored("sessionStorage", "rejoin.key");
const theme = stored("localStorage", "rejoin.theme");
const nav = h("nav", { "aria-label": "Main" });
const tools = h("div", { class: "tools" });
const main = h("main", { tabindex: -1 }, loading());
let page = new AbortController();

function toggleTheme(): void {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (theme.value || system) === "dark" ? "light" : "dark";
  theme.value = next === system ? "" : next;
  document.documentElement.dataset.theme = theme.value;
}

function showShortcuts(): void {
  const rows = Object.entries(SHORTCUTS).flatMap(([keys, does]) => [
    h("dt", {}, ...keys.split(" ").map((one) => h("kbd", {}, one))),
    h("dd", {}, does),
  ]);
  void ask("Keyboard shortcuts", h("dl", { class: "facts" }, ...rows));
}

function pageAt(path: string, context: Context): HTMLElement {
  if (path === "/runs") return runsPage(context);
  if (path === "/health") return healthPage(context);
  if (path === "/playground") return playgroundPage(context);
  try {
    if (path.startsWith("/runs/")) return runPage(context, decodeURIComponent(path.slice("/runs/".length)));
  } catch {
    // The link is mangled: it names no id that a run can have.
  }
  setTitle("Not found");
  const back = h("a", { class: "button", href: "#/runs" }, "See all runs");
  return h("div", { class: "card" }, empty("search", "There is no such page", "The link may have been cut short.", back));
}

function route(info: Info, notice = ""): void {
  page.abort();
  page = new AbortController();
  const { signal } = page;
  const useKey = (value: string, why = "") => {
    key.value = value;
    route(info, why);
  };
  const signedOut = info.auth && !key.value;
  fill(
    tools,
    h("span", { class: "version wide" }, info.version),
    h("span", { class: "wide" }, iconButton("Keyboard shortcuts", "keys", showShortcuts)),
    iconButton("Switch between light and dark", "theme", toggleTheme),
    info.auth && !signedOut && iconButton("Sign out", "out", () => useKey("")),
  );
  if (signedOut) {
    fill(nav);
    fill(main, signInPage(notice, useKey));
    main.querySelector("input")?.focus();
    return;
  }

  const [, given = "", search] = /^#?([^?]*)\??(.*)/.exec(location.hash) ?? [];
  const path = given.length > 1 ? given : "/runs";
  const sections = info.demo ? ["Runs", "Health", "Playground"] : ["Runs", "Health"];
  const links = sections.map((title) => {
    const to = `/${title.toLowerCase()}`;
    return h("a", { href: `#${to}`, "aria-current": path.startsWith(to) && "page" }, title);
  });
  fill(nav, ...links);
  shortcuts(signal, { "?": showShortcuts, ...Object.fromEntries(links.map((link, i) => [i + 1, () => link.click()])) });

  const refused = () => {
    // A gateway that was restarted with auth on refuses us too.
    info.auth = true;
    if (!signal.aborted) useKey("", "The gateway no longer accepts this key. Sign in again.");
  };
  const api = new Api(info.auth ? key.value : "", refused, currentTenant());
  fill(main, pageAt(path, { api, info, query: new URLSearchParams(search), signal }));
}

document.documentElement.dataset.theme = theme.value;
const brand = h("a", { class: "brand", href: "#/runs", "aria-label": "rejoin" }, h("img", { src: "console/icon.svg", alt: "" }), h("span", {}, "rejoin"));
fill(document.body, h("header", { class: "bar" }, h("div", {}, brand, nav, tools)), main);

poll(
  page.signal,
  2000,
  async () => {
    const info = await new Api().info();
    addEventListener("hashchange", () => {
      route(info);
      scrollTo(0, 0);
      if (document.activeElement === document.body) main.focus({ preventScroll: true });
    });
    route(info);
    return false;
  },
  (error) => fill(main, h("div", { class: "card" }, trouble(error))),
);
