// Measures the reload of a long useChat answer in Chromium, plain and compact: `make bench-reload`.
import { readFileSync } from "node:fs";
import { startBackend } from "../support/backend.mjs";
import { startRejoin } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";
import { launch } from "./chromium.mjs";
import { startSite } from "./site.mjs";

const frame = (chunk) => `data: ${JSON.stringify(chunk)}\n\n`;
const word = (n) => `w${n % 1000} `;
const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];

const backend = await startBackend((call) => {
  const deltas = Array.from({ length: call.json.events }, (_, n) => frame({ type: "text-delta", id: "t", delta: word(n) }));
  call.end([frame({ type: "start" }), frame({ type: "text-start", id: "t" }), ...deltas, frame({ type: "text-end", id: "t" }), frame({ type: "finish" })].join(""));
});
const proxy = await startProxy([]);
const site = await startSite(proxy.url, { define: { "process.env.NODE_ENV": '"production"' } });
const browser = await launch();

/** From the page's request until it has drawn the whole answer. */
async function reload(text, compact) {
  const page = await browser.newPage();
  await page.addInitScript(([length, compact]) => {
    sessionStorage.setItem("messages", JSON.stringify([{ id: "1", role: "user", parts: [] }]));
    const send = fetch;
    window.took = new Promise((resolve) => {
      window.fetch = (url, init) => {
        const began = performance.now();
        const drawn = () => (document.querySelector("p").textContent.length === length ? resolve(performance.now() - began) : requestAnimationFrame(drawn));
        requestAnimationFrame(drawn);
        init.headers.set("Rejoin-Compact", compact);
        return send(url, init);
      };
    });
  }, [text.length, compact]);
  await page.goto(`${site.url}/chat?thread=t`);
  const took = await page.evaluate(() => window.took);
  if ((await page.locator("p").first().textContent()) !== text) throw new Error("the page shows another answer");
  await page.close();
  return took;
}

async function timed(url) {
  const began = performance.now();
  await (await fetch(url)).arrayBuffer();
  return performance.now() - began;
}

console.log("| Events | Plain reload, ms | Compact reload, ms | Compact stream alone, ms | `/message`, ms | rejoin's peak, MiB |\n|--:|--:|--:|--:|--:|--:|");
for (const events of [20_000, 60_000, 200_000]) {
  const options = ["--backend", `ai=${backend.url}`, "--cors-origin", site.url];
  const writer = await startRejoin("serve", options);
  await (await fetch(`${writer.url}/api/chat`, { method: "POST", headers: { "Rejoin-Run-Id": "r" }, body: JSON.stringify({ id: "t", events }) })).arrayBuffer();
  await writer.stop("SIGTERM");
  const rejoin = await startRejoin("serve", options, { dir: writer.dir }); // so that its peak is that of reading
  proxy.targets = [rejoin.url];
  const text = Array.from({ length: events }, (_, n) => word(n)).join("");
  const trials = [
    () => (events > 20_000 ? NaN : reload(text, false)),
    () => reload(text, true),
    () => timed(`${rejoin.url}/v1/runs/r/stream?compact=true`),
    () => timed(`${rejoin.url}/v1/runs/r/message`),
  ];
  const times = trials.map(() => []);
  for (let round = 0; round < 3; round++) for (const [i, trial] of trials.entries()) times[i].push(await trial());
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${rejoin.pid}/status`, "utf8"))[1] / 1024;
  console.log(`| ${[events, ...times.map(median), peak].map((value) => (Number.isNaN(value) ? "" : Math.round(value).toLocaleString("en"))).join(" | ")} |`);
  await rejoin.stop();
}
await Promise.all([browser.close(), ...[backend, proxy, site].map((part) => part.stop())]);
