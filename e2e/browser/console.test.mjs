import assert from "node:assert/strict";
import { createHmac, randomUUID } from "node:crypto";
import { test } from "node:test";
import { Rejoin } from "rejoin-client";
import { libraries } from "../sdk/libraries.mjs";
import { useStack } from "../sdk/stack.mjs";
import { startRejoin, until } from "../support/processes.mjs";
import { shows, useChromium } from "./chromium.mjs";

const stack = useStack({ args: ["--demo", "--lease", "2s"], gatewayArgs: [] });
const open = useChromium();
const client = () => new Rejoin({ url: stack.a.url });
const pageOf = (id, { url } = stack.a) => `${url}/#/runs/${encodeURIComponent(id)}`;
const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function start(request) {
  const run = await client().start({ backend: "ai", body: {}, ...request });
  return { ...run, call: await stack.backend.next() };
}

test("the list is live, filters, and works from the keyboard", async (t) => {
  const page = await open(t, stack.a.url);
  await page.getByText("No runs yet").waitFor();
  const first = await start({ id: "first", thread: "one" });
  await start({ id: "second", thread: "two" });
  await shows(page, "a.id", "second", "first");

  await page.keyboard.press("j");
  await page.keyboard.press("j");
  first.call.end("data: done\n\n");
  await shows(page, "td .badge", "Running", "Completed");
  await page.keyboard.press("Enter");
  await shows(page, "h1", "first");

  await page.goBack();
  await page.getByRole("link", { name: "Running" }).click();
  await shows(page, "a.id", "second");
  await page.keyboard.press("/");
  await page.keyboard.type("one\n");
  await page.getByText("No runs match").waitFor();
  await page.getByRole("link", { name: "All", exact: true }).click();
  await shows(page, "a.id", "first");
});

test("markup in an event, an id, a thread, metadata or an error is shown as text", async (t) => {
  const markup = `<img src=x onerror="document.title='broken'"><b>&amp;</b></script>`;
  const { call } = await start({ id: markup, thread: markup, metadata: { markup } });
  await call.event(markup, markup);
  await call.event({ error: { message: markup } }, "error");
  call.end();
  const page = await open(t, stack.a.url);
  const injected = () => page.locator("main img, main b").count();
  await page.locator("a.id", { hasText: markup }).waitFor();
  assert.equal(await injected(), 0);

  await page.locator("a.id", { hasText: markup }).click();
  await shows(page, "h1, .answer", markup, markup);
  await page.locator(".callout", { hasText: markup }).waitFor();
  await page.keyboard.press("e");
  await page.getByRole("option").first().click();
  await shows(page, ".event-detail pre", markup);
  assert.equal(await injected(), 0);
  assert.equal(await page.title(), `${markup} · rejoin`);
});

test("the answer is found in each dialect", async (t) => {
  const page = await open(t, stack.a.url);
  for (const [name, { speaker }] of Object.entries(libraries)) {
    const { id, call } = await start();
    const model = speaker(call);
    model.say("Hello, ");
    model.say(`北 ${name}`);
    model.finish();
    await page.goto(pageOf(id));
    await shows(page, ".title .badge, .answer", "Completed", `Hello, 北 ${name}`);
  }
});

test("a run shows its reasoning, tool calls, usage and first token, as text", async (t) => {
  const { id, call } = await start();
  const page = await open(t, pageOf(id));
  const chunk = (delta, more) => call.event({ object: "chat.completion.chunk", model: "<i>m</i>", choices: [{ index: 0, delta }], ...more });
  await chunk({ reasoning_content: "<b>Hm</b>" });
  await shows(page, "[aria-label=Reasoning] pre", "<b>Hm</b>");
  await chunk({ content: "Hi", tool_calls: [{ index: 0, id: "c", function: { name: "find", arguments: '{"q":1}' } }] }, { usage: { prompt_tokens: 1200, completion_tokens: 0 } });
  await shows(page, ".answer, [aria-label='Tool calls'] pre", "Hi", 'find({"q":1})');
  assert.match(await page.locator(".strip").textContent(), /Model<i>m<\/i>First token[\d.]+ m?sTokens in1,200Tokens out0$/);
  await call.event("[DONE]");
  call.end();
});

test("a run can be cancelled and deleted", async (t) => {
  const { id, call } = await start();
  const page = await open(t, pageOf(id));
  await press(page, "Cancel");
  await press(page, "Cancel the run");
  await shows(page, ".title .badge", "Cancelled");
  await until(() => call.closed);

  await press(page, "Delete");
  await press(page, "Keep it");
  assert.equal((await client().get(id)).status, "cancelled");
  await press(page, "Delete");
  await press(page, "Delete the run");
  await shows(page, "h1", "Runs");
  await page.goto(pageOf(id));
  await page.getByText("There is no such run").waitFor();
});

test("a failed run can be retried", async (t) => {
  const { id } = await client().start({ backend: "demo", body: { tokens: 40, delay_ms: 0, fail_at: 30 } });
  const page = await open(t, pageOf(id));
  await press(page, "Retry");
  await shows(page, ".title .badge", "Completed");
  await page.getByRole("link", { name: id }).waitFor();
  await until(async () => (await page.locator(".answer").textContent()).trim().split(" ").length === 40);
});

test("100,000 events are all reachable with few elements on the page", async (t) => {
  const { id } = await client().start({});
  const lines = Array.from({ length: 100_000 }, (_, i) => `{"text":"w${i} "}\n`);
  const headers = { "content-type": "application/x-ndjson" };
  assert.ok((await fetch(`${stack.a.url}/v1/runs/${id}/events?end=true`, { method: "POST", headers, body: lines.join("") })).ok);
  const page = await open(t, pageOf(id));
  await page.waitForFunction(() => document.querySelector(".answer")?.textContent.endsWith("w99999 "));
  assert.ok((await page.locator(".answer").textContent()) === lines.map((line) => JSON.parse(line).text).join(""));

  await shows(page, ".connection", ""); // the events come apart from the answer
  await page.keyboard.press("e");
  await page.getByRole("listbox").press("End");
  await page.keyboard.press("ArrowUp");
  await shows(page, '[aria-selected="true"] > span:last-child', '{"text":"w99999 "}');
  assert.ok((await page.locator("*").count()) < 1000);
  await page.getByLabel("Filter events").fill("w54321 ");
  await shows(page, ".rows span:last-child", '{"text":"w54321 "}');
});

test("the playground loses no word to a cut connection or a reload", async (t) => {
  const page = await open(t, `${stack.a.url}/#/playground`);
  const counts = async () => (await page.locator(".progress strong").allTextContents()).map(Number);
  await press(page, "Start a run");
  await until(async () => (await counts())[1] > 2);
  await press(page, "Cut the connection");
  await until(() => counts().then(([stored, received]) => stored > received + 3));
  await press(page, "Reconnect");
  await page.getByText(/replayed after Last-Event-ID/).waitFor();
  await page.locator(".answer mark").first().waitFor();
  await press(page, "Reload");
  await page.getByText(/replayed from the start/).waitFor();
  await press(page, "Stop");
  await page.getByText("Run cancelled").waitFor();

  const link = await page.getByText("Inspect this run").getAttribute("href");
  let text = "";
  for await (const { type, data } of client().follow(link.split("/").at(-1))) if (type === "event") text += JSON.parse(data).text;
  await shows(page, ".answer", text);
});

test("health lists producers and streams, says when the gateway is away, and recovers", async (t) => {
  const proxy = await stack.proxy(t, stack.a);
  const page = await open(t, `${proxy.url}/#/health`);
  await shows(page, ".producers .badge", "Ready");
  await page.getByText("REJOIN_RUNS_0").waitFor();
  await page.locator(".figure").getByText("of 1.0 GiB").waitFor();
  proxy.offline = true;
  proxy.cut();
  await page.keyboard.press("1");
  await page.getByText("The gateway is not answering").waitFor();
  proxy.offline = false;
  await page.getByText("The gateway is not answering").waitFor({ state: "detached" });
});

test("no screen is wider than a phone", async (t) => {
  const { id, call } = await start({ id: "long".repeat(60), thread: "t".repeat(200), metadata: { note: "m".repeat(500) } });
  call.end(`data: ${"x".repeat(5000)}\n\n`);
  const page = await open(t, stack.a.url, { viewport: { width: 360, height: 700 } });
  const screens = { runs: "a.id", [`runs/${id}`]: ".answer div", [`runs/${id}?tab=events`]: ".rows .event", health: ".streams", playground: ".playground" };
  for (const [path, drawn] of Object.entries(screens)) {
    await page.goto(`${stack.a.url}/#/${path}`);
    await page.locator(drawn).first().waitFor();
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, path);
  }
});

test("with auth on it asks for a key, keeps it out of URLs, and loads nothing from elsewhere", async (t) => {
  const key = randomUUID();
  const gateway = await startRejoin("serve", ["--api-key", key]);
  t.after(() => gateway.stop());
  const { id } = await new Rejoin({ url: gateway.url, token: key }).start({});
  const page = await open(t, pageOf(id, gateway));
  const urls = [];
  page.on("request", (request) => urls.push(request.url()));
  for (const [typed, outcome] of [["wrong", "does not accept that key"], [key, "Timeline"]]) {
    await page.getByLabel("API key").fill(typed);
    await page.keyboard.press("Enter");
    await page.getByText(outcome).waitFor();
  }
  await page.reload();
  await shows(page, "h1", id);
  assert.deepEqual(urls.filter((url) => !url.startsWith(gateway.url) || url.includes(key)), []);

  await press(page, "Sign out");
  await page.reload();
  await shows(page, "h1", "Sign in");
});

test("an operator sees every tenant's runs, and whose they are", async (t) => {
  const secret = "signs-the-tests-JWTs-0123456789-0123456789";
  const gateway = await startRejoin("serve", ["--operator-key", "the-operators-key-0123", "--jwt-secret", secret]);
  t.after(() => gateway.stop());
  for (const tenant of ["acme", "beta"]) {
    const signed = [{ alg: "HS256" }, { tenant, sub: `ann of ${tenant}`, exp: 2 ** 32 }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    await new Rejoin({ url: gateway.url, token: `${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}` }).start({ id: "same" });
  }
  const page = await open(t, gateway.url);
  await page.getByLabel("API key").fill("the-operators-key-0123");
  await press(page, "Sign in");
  await page.getByRole("row").filter({ hasText: "ann of acme" }).getByRole("link", { name: "same" }).click();
  await shows(page, "h1", "same");
  await page.getByRole("link", { name: "ann of acme" }).click();
  await shows(page, "tbody a.id", "same");
  await page.getByText("Those of user ann of acme in tenant acme").waitFor();
});

test("a rewind is struck out among the events, gone from the answer, and on the timeline", async (t) => {
  const { id, call } = await start();
  const page = await open(t, pageOf(id));
  await call.write("data: A\n\nevent: rejoin.checkpoint\ndata: {}\n\ndata: B\n\n");
  await shows(page, ".answer", "AB");
  await stack.cluster.producer.stop();
  await stack.cluster.startProducer();
  await until(() => stack.backend.calls.at(-1).headers["rejoin-attempt"] === "2");
  stack.backend.calls.at(-1).end("data: C\n\n");
  await shows(page, ".answer", "AC");
  await shows(page, ".timeline strong", "Started", "Attempt 1", "Checkpoint", "Attempt 2", "Rewind", "Completed");
  await page.locator(".timeline").getByText("Rewind").click();
  await shows(page, ".voided span:last-child", "B");
});
