import type { Api, ListedRun, RunList } from "../api.js";
import { h, patch, shortcuts } from "../dom.js";
import { count, plural, sentence } from "../format.js";
import { type Context, poll, runLink, runsLink, setTitle } from "../page.js";
import { type Column, elapsed, empty, heading, icon, loading, sourceOf, stale, statusBadge, table, timeAgo, trouble } from "../widgets.js";

const PAGE_SIZE = 50;
const MAX_REQUESTS_PER_PAGE = 4;
const STATUSES = ["", "queued", "running", "completed", "failed", "cancelled"];

const filterBy = (name: "thread" | "user" | "tenant"): Column<ListedRun> => ({
  title: sentence(name),
  class: "wide",
  cell: (run) => (run[name] ? h("a", { class: "quiet", href: runsLink({ tenant: run.tenant, [name]: run[name] }), title: run[name] }, run[name]) : "–"),
});

/** Users and tenants get a column only where there are some. */
const columns = (runs: ListedRun[]): Column<ListedRun>[] => [
  { title: "Run", cell: ({ id, tenant }) => h("a", { class: "id", href: runLink(id, { tenant }), title: id }, id) },
  { title: "Status", class: "status", cell: (run) => h("span", { title: run.error ?? run.reason ?? undefined }, statusBadge(run.status)) },
  ...(["tenant", "user"] as const).filter((name) => runs.some((run) => run[name])).map(filterBy),
  filterBy("thread"),
  { title: "Source", class: "wide short", cell: sourceOf },
  { title: "Events", class: "wide short number", cell: (run) => count(run.events) },
  { title: "Duration", class: "wide short number", cell: elapsed },
  { title: "Started", class: "short number", cell: (run) => timeAgo(run.created_at) },
];

export function runsPage(context: Context): HTMLElement {
  const { api, query, signal } = context;
  setTitle("Runs");
  const filters = { status: query.get("status"), thread: query.get("thread"), user: query.get("user") };
  const cursor = query.get("cursor");
  const notice = h("div");
  const list = h("div", {}, loading());
  let loaded = false;

  const refresh = async () => {
    const { runs, next_cursor } = await loadPage(api, filters, cursor, signal);
    loaded = true;
    patch(notice);
    patch(
      list,
      runs.length > 0 ? table("runs", columns(runs), runs, (run) => JSON.stringify([run.tenant, run.id])) : nothing(context, next_cursor !== null),
      (runs.length > 0 || Boolean(cursor ?? next_cursor)) &&
        h(
          "footer",
          {},
          h("span", {}, `${plural(runs.length, "run")}, newest first`),
          cursor && h("a", { class: "button", href: runsLink(filters) }, "Newest"),
          next_cursor && h("a", { class: "button", href: runsLink({ ...filters, cursor: next_cursor }) }, "Older"),
        ),
    );
  };
  poll(signal, 2000, refresh, (error) => (loaded ? patch(notice, stale(error)) : patch(list, trouble(error))));

  const thread = searchBox("Filter by thread", filters.thread, (value) => runsLink({ ...filters, thread: value }));
  const step = (by: number) => {
    const links = [...list.querySelectorAll<HTMLElement>("a.id")];
    links[Math.max(0, links.findIndex((link) => link === document.activeElement) + by)]?.focus();
  };
  shortcuts(signal, { "/": () => thread.querySelector("input")?.focus(), j: () => step(1), k: () => step(-1) });

  const whose = ["user", "tenant"].flatMap((name) => (query.get(name) ? [`${name} ${query.get(name) ?? ""}`] : [])).join(" in ");
  const statuses = STATUSES.map((status) =>
    h("a", { href: runsLink({ ...filters, status }), "aria-current": status === (filters.status ?? "") && "true" }, sentence(status || "all")),
  );
  return h(
    "div",
    { class: "stack" },
    heading("Runs", whose ? `Those of ${whose}, updated as they happen.` : "Every stream this gateway can replay, updated as it happens.", searchBox("Open a run by id", "", (id) => (id ? runLink(id) : location.hash))),
    notice,
    h("section", { class: "card" }, h("header", {}, h("nav", { class: "segments", "aria-label": "Status" }, ...statuses), thread), list),
  );
}

/** A filtered reply may be short and still have more behind it, so ask a few times for a full page. */
async function loadPage(api: Api, filters: Record<string, string | null>, from: string | null, signal: AbortSignal): Promise<RunList> {
  const page: RunList = { runs: [], next_cursor: from };
  for (let asked = 0; asked < MAX_REQUESTS_PER_PAGE; asked++) {
    const query = new URLSearchParams({ limit: String(PAGE_SIZE - page.runs.length) });
    for (const [name, value] of Object.entries({ ...filters, cursor: page.next_cursor })) if (value) query.set(name, value);
    const { runs, next_cursor } = await api.list(query, signal);
    page.runs.push(...runs);
    page.next_cursor = next_cursor;
    if (!next_cursor || page.runs.length >= PAGE_SIZE) break;
  }
  return page;
}

function searchBox(label: string, value: string | null, linkFor: (value: string) => string): HTMLElement {
  const input = h("input", { type: "search", placeholder: label, "aria-label": label, value: value ?? "", spellcheck: "false" });
  const submit = (event: Event) => {
    event.preventDefault();
    location.hash = linkFor(input.value);
  };
  input.addEventListener("input", (event) => (input.value === "" && value ? submit(event) : undefined));
  return h("form", { class: "search", submit }, icon("search"), input);
}

function nothing({ api, info, query }: Context, more: boolean): HTMLElement {
  if (query.size > 0 || more) {
    const about = more ? "None of the runs searched so far. Older ones may match." : "Runs that match will appear here as they start.";
    return empty("search", "No runs match", about, h("a", { class: "button", href: "#/runs" }, "Clear the filters"));
  }
  const key = info.auth ? ' \\\n  -H "Authorization: Bearer $KEY"' : "";
  const command = info.demo
    ? `curl ${api.url}v1/runs${key} \\\n  -d '{"backend":"demo"}'`
    : `curl ${api.url}v1/runs${key} \\\n  -d '{"id":"first"}'\ncurl '${api.url}v1/runs/first/events?end=true'${key} \\\n  -H 'Content-Type: application/json' -d '{"text":"Hello"}'`;
  return empty(
    "list",
    "No runs yet",
    "Start one from a terminal and it will appear here.",
    h("pre", { tabindex: 0 }, command),
    info.demo && h("a", { class: "button primary", href: "#/playground" }, icon("play"), "Try the playground"),
  );
}
