import assert from "node:assert/strict";
import { test } from "node:test";
import { EventSource } from "eventsource";
import { until } from "../support/processes.mjs";
import { heartbeats, post } from "./http.mjs";
import * as speakers from "./speakers.mjs";
import { useStack } from "./stack.mjs";

const stack = useStack();

/** Starts a run and follows it through a proxy that alternates between the gateways. */
async function follow(t, view = "events_url") {
  const run = await (await post(`${stack.a.url}/v1/runs`, { backend: "ai" })).json();
  const proxy = await stack.proxy(t, stack.a, stack.b);
  const source = new EventSource(proxy.url + run[view]);
  t.after(() => source.close());
  const seen = [];
  const ended = new Promise((resolve) => source.addEventListener("rejoin.end", (event) => resolve(JSON.parse(event.data))));
  for (const name of ["message", "tool", "error"]) {
    source.addEventListener(name, (event) => event.data === undefined || seen.push(`${name} ${event.data}`));
  }
  const call = await stack.backend.next();
  return { run, proxy, source, seen, ended, call };
}

for (const view of ["events_url", "stream_url"]) {
  test(`${view}: a whole answer across heartbeats and a change of gateway, then no reconnect loop`, async (t) => {
    const { proxy, source, seen, call } = await follow(t, view);
    await call.event("one\ntwo");
    await until(() => seen.length === 1);
    await heartbeats(proxy);
    proxy.cut();
    await call.event("{}", "tool");
    await until(() => seen.length === 2);
    assert.equal(proxy.connections, 2);
    call.end("data: three\n\n");
    await until(() => source.readyState === EventSource.CLOSED);
    assert.deepEqual(seen, ["message one\ntwo", "tool {}", "message three"]);
    assert.match(proxy.received, /HTTP\/1.1 204/);
  });
}

const endings = {
  "completed": [({ speaker }) => speaker.finish(), "completed", null],
  "cancelled": [({ run }) => post(`${stack.b.url}/v1/runs/${run.id}/cancel`), "cancelled", "requested"],
  "failed by its backend": [({ speaker }) => speaker.fail("out of cheese"), "failed", "backend_error"],
  "cut off": [({ call }) => call.end(), "failed", "truncated"],
};
for (const [how, [end, status, reason]] of Object.entries(endings)) {
  test(`rejoin.end tells of a run that was ${how}`, async (t) => {
    const { run, seen, ended, call } = await follow(t);
    const speaker = speakers.openAIChat(call);
    speaker.say("Hel");
    await until(() => seen.length === 2);
    await end({ run, call, speaker });
    const told = await ended;
    assert.deepEqual([told.status, told.reason ?? null], [status, reason]);
    if (reason === "backend_error") assert.match(told.error, /out of cheese/);
  });
}

test("the raw view tells of a cut-off run once, with an error event", async (t) => {
  const { source, seen, call } = await follow(t, "stream_url");
  await call.event("A");
  call.end('data: {"a":');
  await until(() => source.readyState === EventSource.CLOSED);
  assert.equal(seen.length, 2);
  assert.match(seen[1], /^error .*cut off/);
});
