// resumableFetch under the real SDKs, with connections to two gateways cut at random bytes.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import { DefaultChatTransport, readUIMessageStream } from "ai";
import OpenAI from "openai";
import { Rejoin, resumableFetch } from "rejoin-client";
import { seeded } from "../../client/test/random.mjs";
import { call, callers } from "../sdk/callers.mjs";
import { collect } from "../sdk/http.mjs";
import { scripts } from "../sdk/scripts.mjs";
import * as speakers from "../sdk/speakers.mjs";
import { useStack } from "../sdk/stack.mjs";
import { startRejoin, tempDir, until } from "../support/processes.mjs";

const stack = useStack({ args: ["--lease", "2s"] });
const WORDS = Array.from({ length: 40 }, (_, i) => `${i} 北😀\n`);
const messages = [{ role: "user", content: "Hi" }];
const NDJSON = { "content-type": "application/x-ndjson" };

const openai = (url, fetch, maxRetries = 0) => new OpenAI({ baseURL: `${url}/proxy/ai`, apiKey: "provider-key", fetch, maxRetries });
const post = (url, body, options) => resumableFetch({ url: new URL(url).origin, ...options })(url, { method: "POST", body: JSON.stringify(body) });

const libraries = {
  "openai chat": [speakers.openAIChat, (url, fetch) => openai(url, fetch).chat.completions.stream({ model: "m", messages }).finalContent()],
  "openai responses": [
    speakers.openAIResponses,
    async (url, fetch) => {
      let text = "";
      for await (const event of await openai(url, fetch).responses.create({ model: "m", input: "Hi", stream: true })) text += event.delta ?? "";
      return text;
    },
  ],
  "@anthropic-ai/sdk": [
    speakers.anthropic,
    (url, fetch) =>
      new Anthropic({ baseURL: `${url}/proxy/ai`, apiKey: "provider-key", fetch, maxRetries: 0 }).messages
        .stream({ model: "m", max_tokens: 9, messages })
        .finalText(),
  ],
  ai: [
    speakers.aiSDK,
    async (url, fetch) => {
      const transport = new DefaultChatTransport({ api: `${url}/api/chat`, fetch });
      const stream = await transport.sendMessages({ chatId: randomUUID(), messages: [], trigger: "submit-message" });
      let message;
      for await (message of readUIMessageStream({ stream, terminateOnError: true }));
      return message.parts.at(-1).text;
    },
  ],
};

/** A proxy whose first connection breaks inside the response's head, and whose next `cuts` break anywhere. */
async function cutting(t, seed, { cuts = 6, within = 1200 } = {}) {
  const random = seeded(seed);
  const proxy = await stack.proxy(t, stack.a, stack.b);
  proxy.cutAfter = () => (proxy.cuts > cuts ? Infinity : 1 + (proxy.cuts === 0 ? random(200) : 250 + random(within)));
  return proxy;
}

for (const [name, [speaker, ask]] of Object.entries(libraries)) {
  test(`${name} gives the unbroken answer when cut at random bytes`, async (t) => {
    for (let seed = 1; seed <= 3; seed++) {
      const proxy = await cutting(t, seed);
      const calls = stack.backend.calls.length;
      const answer = ask(proxy.url, resumableFetch({ url: proxy.url }));
      const backend = speaker(await stack.backend.next());
      for (const word of WORDS) await backend.say(word);
      backend.finish();
      assert.equal(await answer, WORDS.join(""), `seed ${seed}`);
      assert.ok(proxy.cuts >= 3, `seed ${seed} made only ${proxy.cuts} cuts`);
      assert.equal(stack.backend.calls.length, calls + 1, "the backend was called again");
    }
  });

  test(`${name} still fails when the backend does`, async (t) => {
    const proxy = await cutting(t, 4, { cuts: 2 });
    const failure = assert.rejects(ask(proxy.url, resumableFetch({ url: proxy.url })), /out of ideas/);
    const backend = speaker(await stack.backend.next());
    for (const word of WORDS) await backend.say(word);
    backend.fail("out of ideas");
    await failure;
  });
}

test("@google/genai, whose stream has no ids, gives the unbroken answer when cut at random bytes", async (t) => {
  const proxy = await cutting(t, 7);
  const answer = call(callers["@google/genai"], `${proxy.url}/proxy/ai`, { fetch: resumableFetch({ url: proxy.url }) });
  const [request, script] = [await stack.backend.next(), scripts.gemini()];
  for (const word of WORDS) await request.write(script.say(word));
  await until(() => answer.text === WORDS.join(""), "the words, before the end");
  request.end(script.finish);
  assert.equal((await answer.done).error, undefined);
  assert.ok(proxy.cuts >= 3, `only ${proxy.cuts} cuts`);
});

test("@ag-ui/client gives the unbroken answer when cut at random bytes", async (t) => {
  const proxy = await cutting(t, 8);
  const answer = call(callers["@ag-ui/client"], `${proxy.url}/agui/ai`, { fetch: resumableFetch({ url: proxy.url }) });
  const request = await stack.backend.next();
  const script = scripts.agUI(request.json);
  request.end(script.begin + WORDS.map(script.say).join("") + script.finish);
  const { text, error } = await answer.done;
  assert.deepEqual([text, error, request.headers["rejoin-run-id"]], [WORDS.join(""), undefined, request.json.runId]);
  assert.ok(proxy.cuts >= 3, `only ${proxy.cuts} cuts`);
});

test("a backend whose dialect is text keeps its bytes, though they are labelled SSE and look like it", async (t) => {
  const config = join(tempDir(), "rejoin.yaml");
  writeFileSync(config, `backend: {ai: {url: "${stack.backend.url}", dialect: text}}`);
  const rejoin = await startRejoin("serve", ["--config", config]);
  t.after(() => rejoin.stop());
  const proxy = await stack.proxy(t, rejoin);
  const pending = post(`${proxy.url}/proxy/ai/x`, {});
  const request = await stack.backend.next();
  await request.write("id: 1\r\ndata: A\r\n\r\n");
  const body = collect(await pending);
  await body.shows("A");
  proxy.cut();
  request.end(": B\r\n");
  assert.deepEqual([await body.done, body.text], ["eof", "id: 1\r\ndata: A\r\n\r\n: B\r\n"]);
});

const bodies = {
  NDJSON: [NDJSON, WORDS.map((text) => `${JSON.stringify({ text })}\n`)],
  "a data stream": [{ "content-type": "text/plain", "x-vercel-ai-data-stream": "v1" }, WORDS.map((text) => `0:${JSON.stringify(text)}\n`)],
  text: [{ "content-type": "text/plain" }, WORDS.map((word) => `\n  ${word}`)],
  binary: [{ "content-type": "application/octet-stream" }, WORDS.map((_, i) => Buffer.alloc(20, i * 5))],
  "a JSON reply": [{ "content-type": "application/json" }, [JSON.stringify(WORDS, null, 2)]],
};

for (const [format, [headers, pieces]] of Object.entries(bodies)) {
  test(`${format}, which has no ids, is whole when cut at random bytes`, async (t) => {
    const proxy = await cutting(t, 5, { cuts: 3, within: 500 });
    const response = post(`${proxy.url}/proxy/ai/x`, {});
    const call = (await stack.backend.next()).head(headers);
    for (const piece of pieces) await call.write(piece);
    call.end();
    const body = Buffer.from(await (await response).arrayBuffer()).toString("latin1");
    const heartbeats = { NDJSON: /^ +/gm, "a data stream": /^\n+/gm }[format] ?? /^$/;
    assert.equal(body.replace(heartbeats, ""), Buffer.concat(pieces.map((piece) => Buffer.from(piece))).toString("latin1"));
    assert.ok(proxy.cuts >= 3, `only ${proxy.cuts} cuts`);
  });
}

for (const [format, headers, unit] of [
  ["SSE", undefined, (text) => `data: ${text}\n\n`],
  ["a data stream", bodies["a data stream"][0], (text) => `0:"${text}"\n`],
]) {
  test(`Aui-Replay-Content-Length stays true when the history of ${format} is cut`, async (t) => {
    const threadId = randomUUID();
    const started = post(`${stack.a.url}/api/chat`, { threadId });
    const call = (await stack.backend.next()).head(headers);
    await call.write(unit("old 北").repeat(150) + unit("the last of history"));
    await collect(await started).shows("the last of history");

    const proxy = await cutting(t, 6, { cuts: 4 });
    const response = await post(`${proxy.url}/api/resume`, { threadId });
    const body = collect(response);
    await body.shows("the last of history");
    call.end(unit("live"));
    assert.equal(await body.done, "eof");
    const history = body.bytes.subarray(0, Number(response.headers.get("Aui-Replay-Content-Length"))).toString();
    assert.ok(history.endsWith(unit("the last of history")), JSON.stringify(history.slice(-60)));
    assert.equal(body.text.split("old 北").length - 1, 150);
    assert.match(body.text.slice(history.length), /live/);
    assert.ok(proxy.cuts >= 3, `only ${proxy.cuts} cuts`);
  });
}

test("a backend that is slower than the first heartbeat is resumed in the format it turns out to have", async (t) => {
  const proxy = await stack.proxy(t, stack.a, stack.b);
  const body = collect(await post(`${proxy.url}/api/chat`, { threadId: randomUUID() }));
  const call = (await stack.backend.next()).head(bodies["a data stream"][0]);
  await call.write('0:"A"\n');
  await body.shows("A");
  proxy.cut();
  call.end('0:"B"\n');
  assert.equal(await body.done, "eof");
  assert.deepEqual(body.text.split("\n").filter(Boolean), ['0:"A"', '0:"B"']);
});

test("a clean end that a proxy made up is not believed", async (t) => {
  const proxy = await stack.proxy(t, stack.a);
  // This is what a reader behind an HTTP/1.0 hop sees of a broken connection.
  const hidingBreaks = async (url, init) => {
    const response = await fetch(url, init);
    const { readable, writable } = new TransformStream();
    response.body?.pipeTo(writable, { preventAbort: true }).catch(() => writable.close().catch(() => {}));
    return response.body ? new Response(readable, response) : response;
  };
  for (const [headers, unit] of [[undefined, (text) => `data: ${text}\n\n`], [NDJSON, (text) => `"${text}"\n`]]) {
    const response = post(`${proxy.url}/proxy/ai/x`, {}, { fetch: hidingBreaks });
    const call = (await stack.backend.next()).head(headers);
    await call.write(unit("A"));
    const body = collect(await response);
    await body.shows("A");
    proxy.cut();
    await call.write(unit("B"));
    await body.shows("B");
    call.end();
    assert.equal(await body.done, "eof");
    assert.deepEqual(body.text.match(/[AB]/g), ["A", "B"]);
  }
});

test("a failed run whose format cannot say so is an error, not an endless retry", async () => {
  const response = post(`${stack.a.url}/proxy/ai/x`, {});
  const call = (await stack.backend.next()).head(NDJSON);
  await call.write("{}\n");
  const text = (await response).text();
  call.destroy();
  await assert.rejects(text, { name: "RejoinError", code: "truncated" });
});

test("the backend's own 503 reaches the SDK, after one call", async () => {
  const calls = stack.backend.calls.length;
  const response = post(`${stack.a.url}/proxy/ai/x`, {});
  (await stack.backend.next()).head({ "content-type": "application/json", "retry-after": "7" }, 503).end('{"busy":true}');
  const { status, headers } = await response;
  assert.deepEqual([status, headers.get("retry-after"), await (await response).json()], [503, "7", { busy: true }]);
  assert.equal(stack.backend.calls.length, calls + 1);
});

test("an SDK's own retry joins the run that its lost request started", async (t) => {
  const proxy = await stack.proxy(t, stack.a, stack.b);
  // The start and the question whether it took both go unanswered, so fetch gives up.
  proxy.cutAfter = () => (proxy.cuts < 2 ? 1 : Infinity);
  const fetch = t.mock.fn(resumableFetch({ url: proxy.url, retryForMs: 0 }));
  const calls = stack.backend.calls.length;
  const answer = openai(proxy.url, fetch, 1).chat.completions.stream({ model: "m", messages }).finalContent();
  const backend = speakers.openAIChat(await stack.backend.next());
  backend.say("once");
  backend.finish();
  assert.equal(await answer, "once");
  assert.deepEqual([fetch.mock.callCount(), stack.backend.calls.length - calls], [2, 1]);
});

for (const [cancelOnAbort, status] of [[false, "completed"], [true, "cancelled"]]) {
  test(`with cancelOnAbort ${cancelOnAbort}, an aborted request's run ends ${status}`, async () => {
    const { url } = stack.a;
    const abort = new AbortController();
    const pending = resumableFetch({ url, cancelOnAbort })(new Request(`${url}/proxy/ai/x`, { method: "POST", body: "{}", signal: abort.signal }));
    const call = await stack.backend.next();
    await call.event("A");
    const response = await pending;
    const text = response.text();
    abort.abort();
    await assert.rejects(text, { name: "AbortError" });
    if (cancelOnAbort) await until(() => call.closed);
    else call.end();
    let last;
    for await (last of new Rejoin({ url }).follow(response.headers.get("Rejoin-Run-Id")));
    assert.equal(last.status, status);
  });
}

test("a request to another address gets neither our token nor a run id", async () => {
  const response = resumableFetch({ url: stack.a.url, token: "ours" })(`${stack.backend.url}/api/chat`, { method: "POST" });
  const call = await stack.backend.next();
  call.end();
  await response;
  assert.doesNotMatch(JSON.stringify(call.headers), /ours|rejoin/);
});

test("a reader that has voided events is failed, not misled", async () => {
  const pending = post(`${stack.a.url}/proxy/ai/x`, {});
  const call = await stack.backend.next();
  await call.write("data: A\n\nevent: rejoin.checkpoint\ndata: {}\n\ndata: B\n\n");
  const body = collect(await pending);
  await body.shows("data: B");
  await stack.cluster.producer.stop();
  await stack.cluster.startProducer();
  (await stack.backend.next()).end("data: C\n\n");
  await body.done;
  assert.deepEqual(body.events.map(({ name, data }) => name ?? data), ["A", "B", "error"]);
});
