import type { Health } from "../api.js";
import { type Child, h, patch } from "../dom.js";
import { count, plural, sentence, size } from "../format.js";
import { type Context, poll, runsLink, setTitle } from "../page.js";
import { badge, callout, card, type Column, empty, heading, loading, meter, stale, table, trouble } from "../widgets.js";

/** The share of a stream's limit from which new runs are refused. */
const FULL = 0.85;

type Producer = Health["producers"][number];
type Stream = Health["streams"][number];

const isFull = (stream: Stream) => stream.max_bytes > 0 && stream.bytes >= stream.max_bytes * FULL;
const usage = (bar: Child, text: string) => h("div", { class: "usage" }, h("span", {}, text), bar);
const sum = <T>(items: T[], value: (item: T) => number) => items.reduce((total, item) => total + value(item), 0);

const PRODUCERS: Column<Producer>[] = [
  { title: "Name", cell: ({ name }) => h("span", { class: "id", title: name }, name) },
  { title: "State", class: "status", cell: (p) => (p.draining ? badge("warn", "Draining") : p.exhausted ? badge("bad", "Full") : badge("good", "Ready")) },
  { title: "Takes", class: "wide", cell: (p) => p.queues?.join(", ") ?? "–" },
  { title: "Memory", class: "wide short number", cell: (p) => size(p.memory) },
  { title: "Runs", class: "gauge", cell: (p) => usage(meter("Runs", p.running, p.capacity), `${count(p.running)} of ${count(p.capacity)}`) },
];

const QUEUES: Column<Health["queues"][number]>[] = [
  { title: "Name", cell: ({ name }) => h("span", { class: "id", title: name }, name) },
  { title: "Waiting", class: "short number", cell: (queue) => count(queue.waiting) },
  { title: "Running", class: "short number", cell: (queue) => count(queue.running) },
];

const TENANTS: Column<Health["tenants"][number]>[] = [
  { title: "Name", cell: ({ tenant }) => h("a", { class: "id", href: runsLink({ tenant }), title: tenant }, tenant) },
  { title: "Stored, roughly", class: "short number", cell: ({ held }) => size(held) },
];

const STREAMS: Column<Stream>[] = [
  { title: "Name", cell: ({ name }) => h("span", { class: "id", title: name }, name) },
  {
    title: "Replicas",
    class: "wide status",
    cell: (s) => badge(s.current >= s.replicas ? "good" : "warn", `${s.current} of ${s.replicas}`),
  },
  { title: "Leader", class: "wide", cell: ({ leader }) => h("span", { title: leader }, leader || "–") },
  { title: "Messages", class: "wide short number", cell: (s) => count(s.messages) },
  { title: "Consumers", class: "wide short number", cell: (s) => count(s.consumers) },
  {
    title: "Stored",
    class: "gauge",
    cell: (s) =>
      s.max_bytes > 0
        ? usage(meter("Stored", s.bytes, s.max_bytes, isFull(s) ? "bad" : "busy"), `${size(s.bytes)} of ${size(s.max_bytes)}`)
        : usage(null, size(s.bytes)),
  },
];

export function healthPage({ api, signal }: Context): HTMLElement {
  setTitle("Health");
  const notice = h("div");
  const body = h("div", { class: "stack" }, loading());
  let loaded = false;
  const refresh = async () => {
    patch(body, ...report(await api.health(signal)));
    patch(notice);
    loaded = true;
  };
  poll(signal, 3000, refresh, (error) => (loaded ? patch(notice, stale(error)) : patch(body, h("div", { class: "card" }, trouble(error)))));
  return h("div", { class: "stack" }, heading("Health", "The producers that do runs, and the streams that hold them."), notice, body);
}

function report({ nats, producers, queues, streams, tenants }: Health): Child[] {
  const names = (some: Stream[]) => some.map(({ name }) => name).join(", ");
  const stored = sum(streams, (s) => s.bytes);
  // Streams that share the budget each give all of it. Only in some accounts does each have a part of its own.
  const largest = Math.max(0, ...streams.map((s) => s.max_bytes));
  const shared = 2 * streams.filter((s) => s.max_bytes === largest).length > streams.length;
  const budget = shared ? largest : sum(streams, (s) => Math.max(0, s.max_bytes));
  const full = budget > 0 && stored >= budget * FULL ? "All streams together" : names(streams.filter(isFull));
  const lagging = streams.filter((stream) => stream.current < stream.replicas);
  const figure = (label: string, value: string, note: string) =>
    h("div", { class: "card figure" }, h("span", {}, label), h("strong", {}, value), h("span", {}, note));
  const byName = ({ name }: { name: string }) => name;
  return [
    full !== "" && callout("bad", "The store is nearly full", `${full}: new runs may be refused. Raise --max-store or lower --retention.`),
    lagging.length > 0 && callout("warn", "Some replicas are behind", `${names(lagging)}: run rejoin doctor to see why.`),
    h(
      "div",
      { class: "figures" },
      figure("NATS", sentence(nats), plural(streams.length, "stream")),
      figure("Running", count(sum(producers, (p) => p.running)), `on ${plural(producers.length, "producer")}`),
      figure("Waiting", count(sum(queues, (queue) => queue.waiting)), `in ${plural(queues.length, "queue")}`),
      figure("Stored", size(stored), `of ${size(budget)}`),
    ),
    card(
      "Producers",
      producers.length > 0
        ? table("producers", PRODUCERS, producers, byName)
        : empty("alert", "No producer is answering", "Runs for a backend or task will wait, then fail. Start one with rejoin producer."),
    ),
    queues.length > 0 && card("Queues", table("queues", QUEUES, queues, byName)),
    tenants.length > 1 && card("Heaviest tenants", table("tenants", TENANTS, tenants, ({ tenant }) => tenant)),
    card("Streams", table("streams", STREAMS, streams, byName)),
  ];
}
