import assert from "node:assert/strict";
import { test } from "node:test";
import { AssistantMessageAccumulator, DataStreamDecoder, unstable_createInitialMessage } from "assistant-stream";
import { until } from "../support/processes.mjs";
import { collect, newId, outcome, post } from "./http.mjs";
import { useStack } from "./stack.mjs";

const ORIGIN = "https://app.example";
const stack = useStack({ prefix: "/agent", gatewayArgs: ["--cors-origin", ORIGIN] });

const api = (route, body, options) => post(`${stack.b.url}/api/${route}`, body, options);
const json = async (route, threadId) => (await api(route, { threadId })).json();

/** Starts a chat on gateway A, whose backend has sent `first`. */
async function chat({ threadId = newId(), body, headers, first = "data: 北京\n\n" } = {}) {
  const leave = new AbortController();
  const reply = post(`${stack.a.url}/api/chat`, { threadId, backendUrl: `${stack.backend.url}/agent`, ...body }, { headers, signal: leave.signal });
  const call = await stack.backend.next();
  await call.write(first);
  const reader = collect(await reply);
  await reader.shows("北京");
  return { threadId, call, reader, runId: reader.response.headers.get("rejoin-run-id"), leave: () => leave.abort() };
}

async function assertNotFound(threadId) {
  const resumed = await api("resume", { threadId });
  assert.deepEqual([resumed.status, resumed.headers.get("x-stream-status"), await resumed.text()], [200, "not_found", ""]);
  assert.equal((await api("initial-state", { threadId })).status, 204);
  const { isRunning, status } = await json("status", threadId);
  assert.deepEqual([isRunning, status], [false, "not_found"]);
  assert.deepEqual(await json("cancel", threadId), { success: true, found: false });
}

test("chat forwards the body less backendUrl, and the end-to-end headers", async () => {
  const body = { backendUrl: `${stack.backend.url}/agent/v2?mode=fast`, commands: [{ type: "add-message" }], state: { note: "<&>" } };
  const { threadId, call } = await chat({ body, headers: { authorization: "Bearer user", "x-team": "7", "accept-encoding": "br" } });
  assert.equal(call.path, "/agent/v2?mode=fast");
  assert.deepEqual(call.json, { threadId, commands: body.commands, state: body.state });
  assert.deepEqual([call.headers.authorization, call.headers["x-team"]], ["Bearer user", "7"]);
  assert.doesNotMatch(call.headers["accept-encoding"] ?? "", /br/);
  call.end();
});

test("chat refuses a backendUrl outside --backend, and a missing threadId", async () => {
  const calls = stack.backend.calls.length;
  for (const path of ["/other", "/agent2", "/agent/../other"]) {
    const refused = await api("chat", { threadId: newId(), backendUrl: stack.backend.url + path });
    assert.equal(refused.status, 403);
    assert.match(await refused.text(), /--backend/);
  }
  const unnamed = await api("chat", { backendUrl: `${stack.backend.url}/agent` });
  assert.equal(unnamed.status, 400);
  assert.match(await unnamed.text(), /threadId/);
  assert.equal(stack.backend.calls.length, calls);
});

test("a backend's refusal is passed on, less its cookies, and the thread's status is error", async () => {
  const threadId = newId();
  const reply = post(`${stack.a.url}/api/chat`, { threadId });
  const call = await stack.backend.next();
  call.head({ "content-type": "text/plain", "x-reason": "quota", "set-cookie": "a=1" }, 402).end("pay up");
  const { status, headers } = await reply;
  assert.deepEqual([status, headers.get("x-reason"), headers.get("set-cookie"), await (await reply).text()], [402, "quota", null, "pay up"]);
  await until(async () => (await json("status", threadId)).status === "error");
});

test("a backend that hangs up without answering is a 502", async () => {
  const reply = post(`${stack.a.url}/api/chat`, { threadId: newId() });
  (await stack.backend.next()).destroy();
  assert.deepEqual([(await reply).status, (await (await reply).json()).error.code], [502, "backend_unreachable"]);
});

test("an unknown thread is not_found on every route", () => assertNotFound(newId()));

// assistant-ui leaves threadId out when it resumes a thread that it has not yet created.
test("a resume with no threadId finds nothing", async () => {
  assert.equal((await api("initial-state", {})).status, 204);
  const resumed = await api("resume", { commands: [] });
  assert.deepEqual([resumed.status, resumed.headers.get("x-stream-status")], [200, "not_found"]);
});

test("resume replays, says exactly how many bytes are history, then goes live", async () => {
  const { threadId, call, runId, leave } = await chat();
  leave();
  await call.event("while away");
  await until(async () => (await (await fetch(`${stack.b.url}/v1/runs/${runId}`)).json()).events === 2);
  const { isRunning, status } = await json("status", threadId);
  assert.deepEqual([isRunning, status], [true, "running"]);

  const resumed = collect(await api("resume", { threadId }, { headers: { origin: ORIGIN } }));
  call.end("data: live\n\n");
  assert.equal(await resumed.done, "eof");
  assert.equal(resumed.bare, "data: 北京\n\ndata: while away\n\ndata: live\n\n");
  const { headers } = resumed.response;
  assert.match(resumed.bytes.subarray(0, Number(headers.get("aui-replay-content-length"))).toString(), /data: while away\n\n$/);
  for (const exposed of [/aui-replay-content-length/i, /x-stream-status/i]) assert.match(headers.get("access-control-expose-headers"), exposed);
});

test("resume honours Last-Event-ID", async () => {
  const { threadId, call, reader } = await chat();
  call.end("data: next\n\n");
  await reader.done;
  const resumed = collect(await api("resume", { threadId }, { headers: { "last-event-id": reader.events[0].id } }));
  await resumed.done;
  assert.equal(resumed.bare, "data: next\n\n");
  assert.equal(Number(resumed.response.headers.get("aui-replay-content-length")), resumed.bytes.length);
});

const endings = {
  completed: ({ call }) => call.end(),
  error: ({ call }) => call.destroy(),
  aborted: ({ runId }) => post(`${stack.b.url}/v1/runs/${runId}/cancel`),
};
for (const [status, end] of Object.entries(endings)) {
  test(`a run that ended as ${status} replays in full, all of it history`, async () => {
    const before = Date.now();
    const started = await chat();
    await end(started);
    await started.reader.done;
    const resumed = collect(await api("resume", { threadId: started.threadId }));
    assert.equal(await resumed.done, "eof");
    assert.equal(resumed.bare, started.reader.bare);
    assert.equal(resumed.response.headers.get("x-stream-status"), status);
    const history = resumed.bytes.subarray(0, Number(resumed.response.headers.get("aui-replay-content-length")));
    assert.match(history.toString(), /data: 北京\n\n/);

    const { completedAt, ...rest } = await json("status", started.threadId);
    assert.deepEqual(rest, { isRunning: false, status });
    assert.ok(completedAt >= before && completedAt <= Date.now(), `completedAt is ${completedAt}`);
  });
}

test("initial-state and resume rebuild the state as assistant-ui's runtime does", async () => {
  const append = (value) => `aui-state:${JSON.stringify([{ type: "append-text", path: ["text"], value }])}\n`;
  // The sync server labels every stream as SSE, and so do backends written for it.
  const { threadId, call, runId } = await chat({ body: { state: { text: "To " } }, first: append("北京") });
  const initial = await json("initial-state", threadId);
  assert.deepEqual(initial, { runId, state: { text: "To " } });

  const resumed = await api("resume", { threadId, runId: initial.runId });
  assert.equal(Number(resumed.headers.get("aui-replay-content-length")), Buffer.byteLength(append("北京")));
  call.end(append("!"));
  const accumulator = new AssistantMessageAccumulator({ initialMessage: unstable_createInitialMessage({ unstable_state: initial.state }) });
  let state;
  for await (const message of resumed.body.pipeThrough(new DataStreamDecoder()).pipeThrough(accumulator)) state = message.metadata.unstable_state;
  assert.deepEqual(state, { text: "To 北京!" });
});

test("a second chat replaces the first, whose runId is then a mismatch", async () => {
  const first = await chat();
  const second = await chat({ threadId: first.threadId });
  await until(() => first.call.closed);
  assert.equal(await outcome(stack.b, first.runId), "cancelled replaced");
  assert.deepEqual(await json("initial-state", first.threadId), { runId: second.runId, state: null });
  const stale = await api("resume", { threadId: first.threadId, runId: first.runId });
  assert.deepEqual([stale.status, stale.headers.get("x-stream-status")], [409, "run_mismatch"]);
  second.call.end();
});

test("cancel stops the backend and forgets the thread, but /v1 keeps the run", async () => {
  const { threadId, call, runId } = await chat();
  assert.deepEqual(await json("cancel", threadId), { success: true, found: true });
  await until(() => call.closed);
  await assertNotFound(threadId);
  assert.equal(await outcome(stack.a, runId), "cancelled requested");

  const again = await chat({ threadId });
  assert.equal((await json("status", threadId)).status, "running");
  again.call.end();
});

test("health has a row for each producer, with its running threads", async () => {
  const health = async () => (await fetch(`${stack.b.url}/api/health`)).json();
  await until(async () => (await health()).servers[0]?.runningThreads === 0);
  const { call } = await chat();
  const { servers, ...links } = await health();
  assert.deepEqual(links, { redis: "connected", nats: "connected" });
  assert.equal(servers.length, 1);
  const { url, memoryUsage, ...row } = servers[0];
  assert.deepEqual(row, { healthy: true, exhausted: false, activeThreads: 1, runningThreads: 1 });
  assert.match(url, /./);
  assert.match(memoryUsage, /^\d+%$/);
  call.end();
});
