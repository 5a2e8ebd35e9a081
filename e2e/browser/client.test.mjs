// The client in Node, against real gateways.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Rejoin } from "rejoin-client";
import { seeded } from "../../client/test/random.mjs";
import { useStack } from "../sdk/stack.mjs";
import { until } from "../support/processes.mjs";

const token = "a-key-for-the-client-tests";
const stack = useStack({ args: ["--lease", "2s"], gatewayArgs: ["--heartbeat", "100ms", "--api-key", token] });
const clientOf = ({ url }, options) => new Rejoin({ url, token, ...options });
const textOf = (follower) => follower.events.map(({ data }) => data).join("");

async function start(request) {
  const run = await clientOf(stack.a).start({ backend: "ai", ...request });
  return { ...run, call: await stack.backend.next() };
}

/** Follows in the background. `done` gives every update. */
function watch(follower) {
  const updates = [];
  const done = (async () => {
    for await (const update of follower) updates.push(update);
    return updates;
  })();
  return { done, updates, shows: (text) => until(() => textOf(follower) === text, `the text ${text}`) };
}

test("1,000 events come once each when connections to alternating gateways are cut at random", async (t) => {
  const random = seeded(1);
  const proxy = await stack.proxy(t, stack.a, stack.b);
  proxy.cutAfter = () => 1 + random(4000);
  const { id, call } = await start();
  const follower = clientOf(proxy).follow(id);
  const { done } = watch(follower);
  const sent = Array.from({ length: 1000 }, (_, i) => `${i} 北\n😀`);
  for (const data of sent) await call.event(data);
  call.end();
  assert.deepEqual((await done).at(-1), { type: "end", status: "completed", reason: null, error: null });
  assert.deepEqual(follower.events.map(({ data }) => data), sent);
  assert.ok(proxy.cuts >= 5, `only ${proxy.cuts} cuts`);
});

test("a start whose reply is lost is one run", async (t) => {
  const proxy = await stack.proxy(t, stack.a, stack.b);
  const cuts = [1, 200];
  proxy.cutAfter = () => cuts.shift() ?? Infinity;
  const run = await clientOf(proxy).start({ backend: "ai", thread: "lost reply/北?" });
  (await stack.backend.next()).end();
  assert.equal(proxy.cuts, 2);
  assert.equal((await clientOf(stack.b).latestRun("lost reply/北?")).id, run.id);
  assert.equal(await clientOf(stack.b).latestRun("no such thread"), null);
});

test("a connection whose heartbeats stop is replaced", async (t) => {
  const proxy = await stack.proxy(t, stack.a);
  const { id, call } = await start();
  const view = watch(clientOf(proxy).follow(id));
  await call.event("A");
  await view.shows("A");
  proxy.stall();
  call.end("data: B\n\n");
  await view.shows("AB");
  assert.match((await view.done).find(({ type }) => type === "reconnecting").error.message, /silent/);
});

test("a refused token is renewed through the callback, and a second refusal is final", async (t) => {
  const proxy = await stack.proxy(t, stack.a);
  const { id, call, read_token } = await start();
  const tokens = ["no-longer-valid", read_token];
  const view = watch(clientOf(proxy, { token: async () => tokens.shift() }).follow(id));
  await call.event("A");
  await view.shows("A");
  proxy.cut();
  call.end("data: B\n\n");
  await view.shows("AB");
  await view.done;

  const never = t.mock.fn(() => "never-valid");
  await assert.rejects(clientOf(proxy, { token: never }).get(id), { name: "RejoinError", status: 401 });
  assert.equal(never.mock.callCount(), 2);
});

test("a loop can be left and taken up again, from memory or from an id, even past the end", async () => {
  const { id, call } = await start();
  call.end("data: A\n\ndata: B\n\ndata: C\n\n");
  const client = clientOf(stack.b);
  const follower = client.follow(id);
  for await (const update of follower) if (update.data === "A") break;
  const rest = client.follow(id, { from: { after: follower.cursor } });
  await Promise.all([watch(follower).done, watch(rest).done]);
  assert.deepEqual([textOf(follower), textOf(rest)], ["ABC", "BC"]);
  assert.deepEqual(await watch(follower).done, [{ type: "end", status: "completed", reason: null, error: null }]);
});

test("binary arrives as its exact bytes", async () => {
  const { id, call } = await start();
  const bytes = Buffer.from(Array.from({ length: 256 }, (_, i) => i));
  call.head({ "content-type": "application/octet-stream" }).end(bytes);
  const follower = clientOf(stack.a).follow(id);
  await watch(follower).done;
  assert.deepEqual(Buffer.concat(follower.events.map((event) => event.bytes)), bytes);
});

test("aborting stops the follower, not the run", async () => {
  const { id, call } = await start();
  const abort = new AbortController();
  const view = watch(clientOf(stack.a).follow(id, { signal: abort.signal }));
  await call.event("A");
  await view.shows("A");
  abort.abort(new Error("enough"));
  await assert.rejects(view.done, /enough/);
  assert.equal((await clientOf(stack.a).get(id)).status, "running");
  call.end();
});

test("what cannot pass is thrown with its cause", async (t) => {
  const { id, call } = await start();
  call.end();
  const client = clientOf(stack.a);
  await assert.rejects(watch(client.follow("missing")).done, { status: 404 });
  await assert.rejects(watch(client.follow(id, { from: { after: "nonsense" } })).done, { code: "bad_cursor" });
  await assert.rejects(client.start({ backend: "missing" }), /missing/);
  const proxy = await stack.proxy(t, stack.a);
  proxy.offline = true;
  await assert.rejects(watch(clientOf(proxy, { retryForMs: 100 }).follow(id)).done, { code: "network", message: /cannot reach/ });
});

test("A, checkpoint, B, crash, C gives AC, on a run and on its thread", async () => {
  const { id, call } = await start({ thread: "rewound", body: {} });
  const [run, thread] = [clientOf(stack.a).follow(id), clientOf(stack.b).followThread("rewound")];
  const view = watch(run);
  await call.write("data: A\n\nevent: rejoin.checkpoint\ndata: {}\n\ndata: B\n\n");
  await view.shows("AB");
  await stack.cluster.producer.stop();
  await stack.cluster.startProducer();
  (await stack.backend.next()).end("data: C\n\n");

  const updates = await view.done;
  assert.equal(textOf(run), "AC");
  assert.deepEqual(updates.find(({ type }) => type === "rewind").voided.map(({ data }) => data), ["B"]);
  for await (const update of thread) if (update.type === "end") break;
  assert.equal(textOf(thread), "AC");
});
