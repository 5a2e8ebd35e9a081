import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { until } from "../support/processes.mjs";
import { heartbeats, newId, outcome } from "./http.mjs";
import { libraries, watch } from "./libraries.mjs";
import { useStack } from "./stack.mjs";

const stack = useStack();

/** Asks through a proxy in front of `gateway`, and returns once the client shows "Hel". */
async function begin(t, library, gateway = stack.a) {
  const id = newId();
  const proxy = await stack.proxy(t, gateway);
  const answer = watch(library.ask, proxy.url, id);
  const call = await stack.backend.next();
  const speaker = library.speaker(call);
  speaker.say("Hel");
  await until(() => answer.text === "Hel");
  return { id, proxy, answer, call, speaker };
}

async function assertFails(answer, message) {
  const { text, ending, error } = await answer.done;
  assert.equal(ending, undefined, "the library took a broken answer for a finished one");
  assert.equal(text, "Hel");
  assert.match(error.message, message);
}

/** Asks, and returns once heartbeats have come in place of the backend's headers. */
async function beginUnanswered(t, library) {
  t.mock.method(console, "warn", () => {}); // the data stream's parser logs each line that it skips
  const id = newId();
  const proxy = await stack.proxy(t, stack.a);
  const answer = watch(library.ask, proxy.url, id);
  const call = await stack.backend.next();
  await heartbeats(proxy);
  return { id, answer, call };
}

for (const [name, library] of Object.entries(libraries)) {
  describe(name, () => {
    const whole = { text: "Hello 北京\n", ending: library.finished };
    const finish = (speaker) => {
      speaker.say("lo 北京\n");
      speaker.finish();
    };

    test("a whole answer", async (t) => {
      const { id, answer, call, speaker } = await begin(t, library);
      finish(speaker);
      assert.deepEqual(await answer.done, whole);
      assert.equal(call.path, library.path);
      assert.equal(await outcome(stack.b, id), "completed");
    });

    test("heartbeats in the middle are invisible", async (t) => {
      const warn = t.mock.method(console, "warn");
      const { proxy, answer, speaker } = await begin(t, library);
      await heartbeats(proxy);
      finish(speaker);
      assert.deepEqual(await answer.done, whole);
      assert.equal(warn.mock.callCount(), 0);
    });

    test("heartbeats before the backend's headers are invisible", async (t) => {
      const { answer, call } = await beginUnanswered(t, library);
      const speaker = library.speaker(call);
      speaker.say("Hel");
      finish(speaker);
      assert.deepEqual(await answer.done, whole);
    });

    test("a dropped connection is an error, and the other gateway has the whole answer", async (t) => {
      const { id, proxy, answer, speaker } = await begin(t, library);
      const calls = stack.backend.calls.length;
      proxy.cut();
      await assertFails(answer, /./);
      const resumed = watch(library.resume, stack.b.url, id);
      await until(() => resumed.text === "Hel");
      finish(speaker);
      assert.deepEqual(await resumed.done, whole);
      assert.equal(stack.backend.calls.length, calls);
    });

    test("a cancel on the other gateway stops the backend and reads as a cancel", async (t) => {
      const { id, answer, call } = await begin(t, library);
      assert.equal((await library.cancel(stack.b.url, id)).status, 200);
      await until(() => call.closed);
      if (library.cancelled) {
        assert.deepEqual(await answer.done, { text: "Hel", ending: library.cancelled });
      } else {
        await assertFails(answer, /cancelled/);
        assert.equal((await answer.done).error.type, "cancelled");
      }
      assert.equal(await outcome(stack.a, id), "cancelled requested");
    });

    test("the backend's own error frame is the error", async (t) => {
      const { id, answer, speaker } = await begin(t, library);
      speaker.fail("out of cheese");
      await assertFails(answer, /out of cheese/);
      assert.equal(await outcome(stack.b, id), "failed backend_error");
    });

    test("a refusal that comes after heartbeats is still an error, in the backend's words", async (t) => {
      const { answer, call } = await beginUnanswered(t, library);
      call.head({ "content-type": "application/json" }, 503).end('{"error":{"message":"out of cheese"}}');
      assert.match((await answer.done).error.message, /out of cheese/);
    });

    test("a cancel before the backend has shown its dialect reads as a cancel", async (t) => {
      const { id, answer, call } = await beginUnanswered(t, library);
      await library.cancel(stack.b.url, id);
      await until(() => call.closed);
      const { text, error } = await answer.done;
      assert.deepEqual([text, error && (error.type ?? error.message)], ["", library.cancelled ? undefined : "cancelled"]);
    });

    const cuts = {
      "crashes": (call) => call.destroy(),
      "ends inside a frame": (call) => call.end(library.hasEndMarker ? 'data: {"a":' : '0:"l'),
      ...(library.hasEndMarker && { "ends cleanly without its end marker": (call) => call.end() }),
    };
    for (const [how, cut] of Object.entries(cuts)) {
      test(`a backend that ${how} surfaces as an error`, async (t) => {
        const { id, answer, call } = await begin(t, library);
        cut(call);
        assert.equal(await outcome(stack.b, id), "failed truncated");
        const run = await (await fetch(`${stack.b.url}/v1/runs/${id}`)).json();
        await assertFails(answer, /./);
        assert.ok((await answer.done).error.message.includes(run.error), "the library reports the run's error");
      });
    }
  });
}

test("no library takes a gateway's shutdown for the end of the answer", async (t) => {
  const gateway = await stack.cluster.startGateway({ env: { REJOIN_DRAIN_SPREAD: "100ms" } });
  const started = [];
  for (const library of Object.values(libraries)) started.push(await begin(t, library, gateway));
  await gateway.stop("SIGTERM");
  for (const { answer } of started) await assertFails(answer, /./);
});
