// What SDKs need of /proxy besides a stream: helpers, retries, keys and plain replies.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import Anthropic from "@anthropic-ai/sdk";
import { GoogleGenAI } from "@google/genai";
import OpenAI from "openai";
import { startBackend } from "../support/backend.mjs";
import { startRejoin, tempDir, until } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";
import { newId } from "./http.mjs";
import * as speakers from "./speakers.mjs";

const KEY = "a-rejoin-key-for-these-tests";
const HEARTBEAT_MS = 1000;
const JSON_TYPE = { "content-type": "application/json" };
const request = { model: "m", max_tokens: 9, messages: [{ role: "user", content: "Hi" }] };
const completion = { object: "chat.completion", choices: [{ message: { content: "Hello 北京" } }] };
let backend, rejoin;

before(async () => {
  backend = await startBackend();
  const config = join(tempDir(), "rejoin.yaml");
  writeFileSync(config, `
backend:
  openai:
    url: ${backend.url}/v1
    dialect: openai-chat
    headers: {Authorization: "Bearer \${PROVIDER_KEY}"}
  anthropic:
    url: ${backend.url}
    headers: {X-Api-Key: "\${PROVIDER_KEY}"}
  own-key:
    url: ${backend.url}/v1
`);
  rejoin = await startRejoin("serve", ["--config", config, "--api-key", KEY, "--heartbeat", `${HEARTBEAT_MS}ms`], { env: { PROVIDER_KEY: "provider-key" } });
});
after(() => Promise.all([rejoin?.stop(), backend.stop()]));

const openai = (options) => new OpenAI({ baseURL: `${rejoin.url}/proxy/openai`, apiKey: KEY, maxRetries: 0, ...options });
const ownKey = () => openai({ baseURL: `${rejoin.url}/proxy/own-key`, apiKey: "users-key", defaultHeaders: { "Rejoin-Key": KEY } });

const helpers = {
  "openai chat": [speakers.openAIChat, "authorization", "Bearer provider-key",
    () => openai().chat.completions.stream(request).finalContent()],
  "openai responses": [speakers.openAIResponses, "authorization", "Bearer users-key",
    async () => (await ownKey().responses.stream({ model: "m", input: "Hi" }).finalResponse()).output[0].content[0].text],
  "anthropic": [speakers.anthropic, "x-api-key", "provider-key",
    () => new Anthropic({ baseURL: `${rejoin.url}/proxy/anthropic`, apiKey: KEY }).messages.stream(request).finalText()],
};
for (const [name, [speak, header, value, ask]] of Object.entries(helpers)) {
  test(`the ${name} stream helper works, and the backend gets its key and never ours`, async () => {
    const answer = ask();
    const call = await backend.next();
    const speaker = speak(call);
    speaker.say("Hello");
    speaker.finish();
    assert.equal(await answer, "Hello");
    assert.equal(call.headers[header], value);
    assert.ok(!JSON.stringify(call.headers).includes(KEY));
  });
}

test("a slow call that does not stream keeps its status, headers and body", async () => {
  const reply = openai().chat.completions.create(request).withResponse();
  const call = await backend.next();
  await sleep(HEARTBEAT_MS * 1.5);
  call.head({ ...JSON_TYPE, "x-request-id": "req_1", "x-ratelimit-remaining-tokens": "99" }).end(JSON.stringify(completion));
  const { data, response, request_id } = await reply;
  assert.deepEqual([data, request_id, response.headers.get("x-ratelimit-remaining-tokens")], [completion, "req_1", "99"]);
  assert.deepEqual([call.path, call.json], ["/v1/chat/completions", request]);
});

test("a reply that does not stream and is cut off is an error", async () => {
  const failed = assert.rejects(openai().audio.speech.create({ model: "m", voice: "v", input: "Hi" }).then((reply) => reply.arrayBuffer()));
  const call = await backend.next();
  await call.head({ "content-type": "audio/mpeg" }).write(Buffer.from([0xff, 0xfb, 0]));
  call.destroy();
  await failed;
});

test("a 429 is the SDK's own RateLimitError", async () => {
  const reply = openai().chat.completions.create(request).catch((error) => error);
  (await backend.next()).head({ ...JSON_TYPE, "retry-after": "7" }, 429).end('{"error":{"message":"slow down","code":"rate_limit"}}');
  const error = await reply;
  assert.ok(error instanceof OpenAI.RateLimitError);
  assert.deepEqual([error.code, error.headers.get("retry-after")], ["rate_limit", "7"]);
});

test("the SDK's retry after a lost connection joins the same run", async (t) => {
  const proxy = await startProxy([rejoin.url]);
  t.after(() => proxy.stop());
  const client = openai({ baseURL: `${proxy.url}/proxy/openai`, maxRetries: 1 });
  const reply = client.chat.completions.create(request, { headers: { "Rejoin-Run-Id": newId() } });
  const call = await backend.next();
  const calls = backend.calls.length;
  proxy.cut();
  await until(() => proxy.connections === 2);
  call.head(JSON_TYPE).end(JSON.stringify(completion));
  assert.deepEqual(await reply, completion);
  assert.equal(backend.calls.length, calls);
});

test("a file upload reaches the backend intact", async () => {
  const reply = openai().audio.transcriptions.create({ model: "m", file: new File(["sound\r\n"], "a.wav") });
  const call = await backend.next();
  call.head(JSON_TYPE).end('{"text":"Hi"}');
  assert.equal((await reply).text, "Hi");
  const form = await new Response(call.body, { headers: { "content-type": call.headers["content-type"] } }).formData();
  assert.equal(await form.get("file").text(), "sound\r\n");
});

test("a GET reaches a backend that holds no key, and is refused by one that does in words that the SDK shows", async () => {
  await assert.rejects(openai().models.list(), { status: 405, message: /takes POST, not GET.*methods/ });
  for (const [ask, path] of [[(client) => client.models.list(), "/v1/models"], [(client) => client.responses.retrieve("r"), "/v1/responses/r"]]) {
    const reply = ask(ownKey()).then((result) => result);
    const call = await backend.next();
    call.head(JSON_TYPE).end('{"data":[{"id":"m"}]}');
    assert.deepEqual([(await reply).data, call.method, call.path], [[{ id: "m" }], "GET", path]);
  }
});

test("Google's SDK sends our key where it sends its own", async () => {
  const reply = new GoogleGenAI({ apiKey: KEY, httpOptions: { baseUrl: `${rejoin.url}/proxy/own-key` } }).models.generateContent({ model: "m", contents: "Hi" });
  const call = await backend.next();
  call.head(JSON_TYPE).end('{"candidates":[{"content":{"parts":[{"text":"Hello"}]}}]}');
  assert.deepEqual([(await reply).text, call.headers["x-goog-api-key"]], ["Hello", undefined]);
});
