import assert from "node:assert/strict";
import { test } from "node:test";
import { until } from "../support/processes.mjs";
import { Chat } from "./chat.mjs";
import { collect, newId, post } from "./http.mjs";
import { aiSDK } from "./speakers.mjs";
import { useStack } from "./stack.mjs";

const stack = useStack();

async function send(chat, answer = "Hel") {
  const sent = chat.sendMessage({ text: "Hi" });
  const call = await stack.backend.next();
  const speaker = aiSDK(call);
  speaker.say(answer);
  await until(() => chat.answer.endsWith(answer));
  return { sent, call, speaker };
}

test("the backend gets the request that it would get directly", async () => {
  const chat = new Chat(stack.a.url, newId(), { body: { model: "m" }, headers: { cookie: "user=1" } });
  const { sent, call, speaker } = await send(chat);
  assert.deepEqual(call.json, { model: "m", id: chat.id, messages: JSON.parse(JSON.stringify([chat.messages[0]])), trigger: "submit-message" });
  assert.equal(call.headers.cookie, "user=1");
  speaker.finish();
  await sent;
});

test("after a drop the same page shows Hello once", async (t) => {
  const proxy = await stack.proxy(t, stack.a, stack.b);
  const chat = new Chat(proxy.url, newId());
  const { sent, speaker } = await send(chat);
  proxy.cut();
  await sent;
  assert.equal(chat.status, "error");
  speaker.say("lo");
  const resumed = chat.resumeStream();
  await until(() => chat.answer.endsWith("lo"));
  speaker.finish();
  await resumed;
  assert.deepEqual([chat.status, chat.answer], ["ready", "Hello"]);
});

test("after a reload the new page shows Hello once, whatever the chat's id", async () => {
  const id = `team/1 北京?.*>${newId()}`;
  const first = new Chat(stack.a.url, id);
  const { call, speaker } = await send(first);
  await first.stop(); // only closes the connection, as leaving the page does
  speaker.say("lo");
  const second = new Chat(stack.b.url, id);
  const resumed = second.resumeStream();
  await until(() => second.answer === "Hello");
  assert.equal(call.closed, false);
  speaker.finish();
  await resumed;
  assert.deepEqual([second.status, second.answer], ["ready", "Hello"]);
});

test("there is nothing to resume on an unknown chat or a finished one", async () => {
  const chat = new Chat(stack.a.url, newId());
  const status = async () => (await fetch(`${stack.b.url}/api/chat/${chat.id}/stream`)).status;
  assert.equal(await status(), 204);
  const { sent, speaker } = await send(chat);
  speaker.finish();
  await sent;
  assert.equal(await status(), 204);
  await chat.resumeStream();
  assert.deepEqual([chat.status, chat.answer], ["ready", "Hel"]);
});

test("stop ends the answer in every tab, a reload does not revive it, and the chat goes on", async () => {
  const chat = new Chat(stack.a.url, newId());
  const { sent, call } = await send(chat);
  const otherTab = collect(await fetch(`${stack.b.url}/api/chat/${chat.id}/stream`));
  assert.equal(otherTab.response.headers.get("x-vercel-ai-ui-message-stream"), "v1");
  for (let i = 0; i < 2; i++) assert.equal((await post(`${stack.b.url}/api/chat/${chat.id}/stop`)).status, 200);
  await Promise.all([sent, until(() => call.closed)]);
  assert.deepEqual([chat.status, chat.answer], ["ready", "Hel"]);
  assert.equal(await otherTab.done, "eof");
  assert.deepEqual(otherTab.events.slice(-2).map((event) => event.data), ['{"type":"abort"}', "[DONE]"]);
  assert.equal((await fetch(`${stack.a.url}/api/chat/${chat.id}/stream`)).status, 204);

  const next = await send(chat, "Again");
  next.speaker.finish();
  await next.sent;
  assert.deepEqual([chat.status, chat.answer], ["ready", "HelAgain"]);
});

test("a message from another tab replaces the live answer without an error", async () => {
  const first = new Chat(stack.a.url, newId());
  const old = await send(first);
  const second = new Chat(stack.b.url, first.id);
  const { sent, speaker } = await send(second, "New");
  await Promise.all([old.sent, until(() => old.call.closed)]);
  speaker.finish();
  await sent;
  assert.deepEqual([first.status, first.answer, second.status, second.answer], ["ready", "Hel", "ready", "New"]);
});
