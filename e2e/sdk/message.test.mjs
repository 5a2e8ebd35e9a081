// The message and the compact replay, with the SDKs' own accumulators as the judge.
import assert from "node:assert/strict";
import { test } from "node:test";
import { seeded } from "../../client/test/random.mjs";
import { until } from "../support/processes.mjs";
import { dialects, frame, randomAnswer, uiChunks, uiMessage } from "./answers.mjs";
import { collect, newId, outcome, post } from "./http.mjs";
import { useStack } from "./stack.mjs";

const SEEDS = 30;
const stack = useStack({ gatewayArgs: [] });
const get = (id, view, headers) => fetch(`${stack.b.url}/v1/runs/${id}${view}`, { headers });
const json = async (id, view = "") => (await get(id, view)).json();
const stored = (id, count) => until(async () => (await json(id)).events === count, `${count} events`);

async function start(path, headers) {
  const id = newId();
  await post(`${stack.a.url}/v1/runs`, { id, backend: "ai", path, body: { stream: true } });
  return { id, call: (await stack.backend.next()).head({ "content-type": "text/event-stream", ...headers }) };
}

/** Some SDKs give a tool's input parsed, and guess at the rest of one that is cut. */
function assertAgrees(message, verdict, answer) {
  const calls = message.tool_calls.map(({ arguments: text, ...call }, i) => {
    const { whole } = answer.parts.filter(({ kind }) => kind === "tool")[i];
    assert.equal(text, whole.slice(0, text.length));
    const theirs = verdict.tool_calls[i] ?? {};
    return "input" in theirs ? { ...call, input: text === whole ? JSON.parse(text) : theirs.input } : { ...call, arguments: text };
  });
  const ours = { ...message, tool_calls: calls };
  assert.deepEqual(Object.fromEntries(Object.keys(verdict).map((key) => [key, ours[key]])), verdict);
}

for (const [name, { path, headers, frames, seal, judge }] of Object.entries(dialects)) {
  test(`${name}: cut anywhere, the message and the compact replay give what the full stream gives`, async () => {
    let [plainCount, compactCount] = [0, 0];
    for (let seed = 1; seed <= SEEDS; seed++) {
      const random = seeded(seed);
      const answer = randomAnswer(random);
      const all = frames(answer);
      const cut = 1 + random(all.length - 2);
      const [before, after] = [all.slice(0, cut).join(""), all.slice(cut).join("")];
      const { id, call } = await start(path, headers);
      try {
        await call.write(before);
        await stored(id, cut);
        const soFar = await judge(before + seal);
        delete soFar.finish_reason; // it is the seal's
        const message = await json(id, "/message");
        assertAgrees(message, soFar, answer);
        const [compact, rest] = [collect(await get(id, "/stream?compact=true")), collect(await get(id, "/stream", { "Last-Event-ID": message.last_event_id }))];
        await until(() => compact.events.at(-1)?.id === message.last_event_id);
        assert.deepEqual(await judge(compact.text + seal), await judge(before + seal));

        if (seed % 5 === 0) {
          await post(`${stack.a.url}/v1/runs/${id}/cancel`);
          assert.deepEqual({ ...(await json(id, "/message")), last_event_id: message.last_event_id }, { ...message, status: "cancelled" });
          continue;
        }
        call.end(after);
        await Promise.all([compact.done, rest.done]);
        assert.equal(rest.bare, after);
        const [whole, final] = [await judge(before + after), await json(id, "/message")];
        assertAgrees(final, whole, answer);
        assert.deepEqual(await judge(compact.text), whole);
        if (name === "openAIChat") assert.equal(final.reasoning ?? "", answer.steps.map(({ part, delta }) => (part.kind === "reasoning" ? delta : "")).join(""));
        if (name === "agUI") assert.deepEqual([final.usage, final.model], [{ input_tokens: answer.input, output_tokens: answer.output }, "any"]);

        // A compact replay that is broken off resumes from any of its ids, compact or not.
        const replay = (await (await get(id, "/stream", { "Rejoin-Compact": "true" })).text()).split(/(?<=\n\n)/);
        const kept = replay.slice(0, 1 + random(replay.length));
        const resumed = await get(id, "/stream", { "Last-Event-ID": /^id: (.*)/.exec(kept.at(-1))[1], "Rejoin-Compact": `${seed % 2 === 0}` });
        assert.deepEqual(await judge(kept.join("") + (await resumed.text())), whole);
        [plainCount, compactCount] = [plainCount + all.length, compactCount + replay.length];
      } catch (cause) {
        throw new Error(`seed ${seed}, cut after ${cut}`, { cause });
      }
    }
    assert.ok(compactCount < plainCount * 0.75, `${compactCount} events in place of ${plainCount}`);
  });
}

test("wherever a backend checkpoints and dies, a reader with reset-step has the answer once, or an error if two steps are void", async () => {
  const opted = { "Rejoin-Rewind": "reset-step" };
  const seen = { reset: 0, refused: 0 };
  for (let seed = 1; seed <= 2 * SEEDS; seed++) {
    const random = seeded(seed);
    const steps = [0, 1, 2].map((step) => [{ type: "start-step" }, ...uiChunks(randomAnswer(random).steps, `${step}`), { type: "finish-step" }]);
    const chunks = [{ type: "start" }, ...steps.flat(), { type: "finish" }];
    const all = chunks.map((chunk) => frame(chunk));
    const saved = [1 + steps[0].length, steps[0].length, 2 + random(all.length - 3)][Math.min(seed % 6, 2)];
    const died = Math.min(saved + 1 + random(20), all.length - 1);
    const { id, call } = await start("/chat", dialects.aiSDK.headers);
    const reader = collect(await get(id, "/stream", opted));
    await call.write(all.slice(0, saved).join("") + frame("1", "rejoin.checkpoint") + all.slice(saved, died).join(""));
    await until(() => reader.events.length === died);
    const [had, cursor] = [reader.text, reader.events.at(-1).id];
    call.destroy();
    (await stack.backend.next()).end(all.slice(saved).join("") + frame("[DONE]"));
    assert.equal(await outcome(stack.a, id), "completed");
    await reader.done;
    const returned = had + (await (await get(id, "/stream?compact=true", { ...opted, "Last-Event-ID": cursor })).text());

    const voided = chunks.slice(saved, died).map(({ type }) => type).filter((type) => type !== "finish-step");
    const spans = voided.lastIndexOf("start-step") > 0;
    seen[spans ? "refused" : "reset"]++;
    for (const body of [reader.text, returned]) {
      if (spans) await assert.rejects(uiMessage(body), /read it again/, `seed ${seed}`);
      else assert.deepEqual((await uiMessage(body)).parts, (await uiMessage(all.join(""))).parts, `seed ${seed}`);
    }
  }
  assert.ok(seen.reset > 30 && seen.refused > 3, JSON.stringify(seen));
});
