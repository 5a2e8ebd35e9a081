// The client, and the browser's own EventSource, in a page on another origin than the gateways.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Rejoin } from "rejoin-client";
import { useStack } from "../sdk/stack.mjs";
import { startNats, until } from "../support/processes.mjs";
import { shows, useChromium } from "./chromium.mjs";

const site = createServer(async (request, response) => {
  const [, client, name] = /^\/(client\/)?(\w+\.m?js)?/.exec(request.url);
  const file = new URL(client ? `../../client/dist/${name}` : `page/${name ?? "index.html"}`, import.meta.url);
  response.writeHead(200, { "content-type": name ? "text/javascript" : "text/html" }).end(await readFile(file));
});
await once(site.listen(0, "127.0.0.1"), "listening");
after(() => site.close().closeAllConnections());
const origin = `http://127.0.0.1:${site.address().port}`;

const stack = useStack({ args: ["--lease", "2s"], gatewayArgs: ["--heartbeat", "500ms", "--cors-origin", origin] });
const open = useChromium();

async function start(thread = randomUUID()) {
  const run = await new Rejoin({ url: stack.a.url }).start({ backend: "ai", thread, body: {} });
  return { ...run, call: await stack.backend.next() };
}

/** Starts a run that says "A", and opens a page that shows it. */
async function begin(t, gateway, query) {
  const run = await start();
  const page = await open(t, `${origin}/?${new URLSearchParams({ gateway: gateway.url, thread: run.thread, ...query })}`);
  await run.call.event("A");
  await shows(page, "#text", "A");
  return { ...run, page };
}

for (const [from, expected] of [["start", "ABC"], ["saved", "BC"]]) {
  test(`a reload in mid-run, from "${from}", shows ${expected}`, async (t) => {
    const { page, call } = await begin(t, stack.a, { from });
    await page.reload();
    await call.event("B");
    call.end("data: C\n\n");
    await shows(page, "p", expected, "completed");
  });
}

test("a page where storage is forbidden replays from the start", async (t) => {
  const { page, call } = await begin(t, stack.a, { from: "saved" });
  await page.addInitScript(() => {
    Object.defineProperty(window, "sessionStorage", {
      get() {
        throw new DOMException("Access is denied", "SecurityError");
      },
    });
  });
  await page.reload();
  call.end("data: B\n\n");
  await shows(page, "p", "AB", "completed");
});

const returns = {
  network: (page) => page.context().setOffline(false),
  tab: (page) => page.evaluate(() => document.dispatchEvent(new Event("visibilitychange"))),
};
for (const [what, comeBack] of Object.entries(returns)) {
  test(`offline, then back: the page resumes when the ${what} returns, with no timer's help`, async (t) => {
    const proxy = await stack.proxy(t, stack.a);
    const { page, call } = await begin(t, proxy);
    await page.evaluate(() => (window.setTimeout = () => 0));
    if (what === "network") await page.context().setOffline(true);
    proxy.cut();
    await shows(page, "#state", "reconnecting");
    call.end("data: B\n\n");
    await comeBack(page);
    await shows(page, "p", "AB", "completed");
  });
}

test("a gateway is killed behind a round-robin proxy", async (t) => {
  const doomed = await stack.cluster.startGateway();
  const proxy = await stack.proxy(t, doomed);
  const { page, call } = await begin(t, proxy);
  proxy.targets = [doomed.url, stack.b.url];
  await doomed.stop("SIGKILL");
  await call.event("B");
  await shows(page, "p", "AB", "live");
  proxy.cut();
  call.end("data: C\n\n");
  await shows(page, "p", "ABC", "completed");
});

test("two tabs on one thread see the same runs, and a stop in one reaches the other and the backend", async (t) => {
  const { page, call, thread } = await begin(t, stack.a, { wholeThread: "" });
  const other = await page.context().newPage();
  await other.goto(page.url().replace(stack.a.port, stack.b.port));
  const bothShow = (...expected) => Promise.all([page, other].map((tab) => shows(tab, "p", ...expected)));
  await call.event("B");
  await bothShow("AB", "live");
  await other.getByText("Stop").click();
  await bothShow("AB", "cancelled");
  await until(() => call.closed);

  (await start(thread)).call.end("data: Next\n\n");
  await bothShow("Next", "completed");
});

test("a rewind takes the voided text off the page", async (t) => {
  const { page, call } = await begin(t, stack.a);
  await call.write("event: rejoin.checkpoint\ndata: {}\n\ndata: B\n\n");
  await shows(page, "#text", "AB");
  await stack.cluster.producer.stop();
  await stack.cluster.startProducer();
  (await stack.backend.next()).end("data: C\n\n");
  await shows(page, "p", "AC", "completed");
});

/** Follows a run with a bare EventSource that nobody closes. */
async function listen(page, url) {
  const statuses = [];
  page.on("response", (response) => response.url() === url && statuses.push(response.status()));
  await page.evaluate((url) => {
    window.heard = [];
    window.source = new EventSource(url);
    window.source.onmessage = ({ data }) => window.heard.push(data);
    window.source.addEventListener("rejoin.end", ({ data }) => window.heard.push(JSON.parse(data).status));
  }, url);
  await page.waitForFunction(() => window.heard.length > 0);
  const closed = async () => {
    await page.waitForFunction(() => window.source.readyState === EventSource.CLOSED, null, { timeout: 60_000 });
    return page.evaluate(() => window.heard);
  };
  return { statuses, closed };
}

test("the browser's own EventSource stops by itself at the end", async (t) => {
  const { page, call, events_url } = await begin(t, stack.a);
  const { statuses, closed } = await listen(page, stack.b.url + events_url);
  call.end("data: B\n\n");
  assert.deepEqual(await closed(), ["A", "B", "completed"]);
  assert.deepEqual(statuses, [200, 204]);
});

test("the browser's own EventSource recovers from NATS being away for 5 s", async (t) => {
  const proxy = await stack.proxy(t, stack.b);
  const { page, call, events_url } = await begin(t, stack.a);
  const { statuses, closed } = await listen(page, proxy.url + events_url);
  await stack.cluster.nats.stop("SIGTERM");
  // It has to come back during the outage too: that is when a 5xx would stop it for good.
  proxy.cut();
  await call.event("B");
  await Promise.all([sleep(5000), until(() => statuses.length > 1, "a reconnect during the outage")]);
  const nats = await startNats(stack.cluster.nats);
  t.after(() => nats.stop());
  call.end("data: C\n\n");
  assert.deepEqual(await closed(), ["A", "B", "C", "completed"]);
  await shows(page, "p", "ABC", "completed");
});
