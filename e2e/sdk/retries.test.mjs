// The SDKs' own retries, with their default settings.
import assert from "node:assert/strict";
import { test } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";
import { until } from "../support/processes.mjs";
import { newId } from "./http.mjs";
import { usePython } from "./python.mjs";
import { scripts } from "./scripts.mjs";
import { useStack } from "./stack.mjs";

const stack = useStack({ gatewayArgs: [] });
const python = usePython();
const ask = { model: "m", max_tokens: 9, messages: [{ role: "user", content: "Hi" }] };
const base = (url) => ({ baseURL: `${url}/proxy/ai`, apiKey: "k" });
const plain = (url, options) => new OpenAI(base(url)).chat.completions.create(ask, options).then((reply) => reply.choices[0].message.content);
const viaPython = (client) => async (url, { timeout, headers }) => {
  const { text, error } = await python(client, `${url}/proxy/ai`, { max_retries: 2, timeout: (timeout ?? 60_000) / 1000, default_headers: headers });
  return error ?? text;
};
const clients = {
  openai: [scripts.openAIPlain, plain],
  "@anthropic-ai/sdk": [scripts.anthropic, (url, options) => new Anthropic(base(url)).messages.stream(ask, options).finalText()],
  "Python openai": [scripts.openAIPlain, viaPython("openai_plain")],
  "Python anthropic": [scripts.anthropic, viaPython("anthropic_stream")],
};

function answer(call, script, text = "") {
  call.head({ "content-type": script.type }).end(script.begin + script.say("Hel") + script.say(`lo${text}`) + script.finish);
}

for (const [name, [script, send]] of Object.entries(clients)) {
  for (const header of ["Rejoin-Run-Id", "Idempotency-Key", "X-Unrelated"]) {
    test(`${name}, with ${header}: a retry after a 429 reaches the backend`, async () => {
      const reply = send(stack.a.url, { headers: { [header]: newId() } });
      (await stack.backend.next()).head({ "content-type": "application/json", "retry-after-ms": "1" }, 429).end("{}");
      answer(await stack.backend.next(), script());
      assert.equal(await reply, "Hello");
    });
  }

  test(`${name}: two retries after time-outs join the one generation, on either gateway`, async (t) => {
    const proxy = await stack.proxy(t, stack.a, stack.b);
    const calls = stack.backend.calls.length;
    const reply = send(proxy.url, { timeout: 2000 });
    const call = await stack.backend.next();
    await until(() => proxy.sent.includes("x-stainless-retry-count: 2"));
    answer(call, script());
    assert.deepEqual([await reply, stack.backend.calls.length - calls], ["Hello", 1]);
  });
}

test("a retry after its gateway was killed joins the generation", async (t) => {
  const doomed = await stack.cluster.startGateway();
  const proxy = await stack.proxy(t, doomed, stack.b);
  const calls = stack.backend.calls.length;
  const reply = plain(proxy.url);
  const call = await stack.backend.next();
  await until(async () => (await (await fetch(`${doomed.url}/v1/health`)).json()).streams.some(({ name, messages }) => name === "REJOIN_THREADS" && messages > 0));
  await doomed.stop();
  await until(() => proxy.connections >= 2);
  answer(call, scripts.openAIPlain());
  assert.deepEqual([await reply, stack.backend.calls.length - calls], ["Hello", 1]);
});

test("two equal calls made on purpose are two, and a repeated Idempotency-Key is one", async () => {
  const replies = [plain(stack.a.url), plain(stack.b.url)];
  for (const text of ["1", "2"]) answer(await stack.backend.next(), scripts.openAIPlain(), text);
  assert.deepEqual((await Promise.all(replies)).sort(), ["Hello1", "Hello2"]);

  const keyed = { headers: { "Idempotency-Key": newId() } };
  const first = plain(stack.a.url, keyed);
  answer(await stack.backend.next(), scripts.openAIPlain());
  const calls = stack.backend.calls.length;
  assert.deepEqual([await first, await plain(stack.b.url, keyed), stack.backend.calls.length], ["Hello", "Hello", calls]);
});
