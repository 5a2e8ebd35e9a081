// examples/chat: React's useChat, with resumableFetch.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { aiSDK } from "../sdk/speakers.mjs";
import { startBackend } from "../support/backend.mjs";
import { startProcess, startRejoin, until } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";
import { shows, useChromium } from "./chromium.mjs";

const proxy = await startProxy([]);
const backend = await startBackend();
const example = await startProcess(process.execPath, [fileURLToPath(new URL("../../examples/chat/server.mjs", import.meta.url))], {
  env: { PORT: "0", GATEWAY_URL: proxy.url },
  ready: (log) => /Open (\S+) [^]*rejoin serve (.*)\n/.exec(log),
});
const [, site, suggestedArgs] = example.ready;
const scripted = await startRejoin("serve", ["--backend", `chat=${backend.url}`, "--cors-origin", site]);
after(() => Promise.all([proxy, backend, example, scripted].map((part) => part.stop())));
const open = useChromium();

async function ask(page, question) {
  await page.getByLabel("Question").fill(question);
  await page.keyboard.press("Enter");
}

/** Opens the example, and gets as far as half an answer. */
async function begin(t) {
  proxy.targets = [scripted.url];
  const page = await open(t, site);
  await ask(page, "Hi");
  const call = await backend.next();
  const model = aiSDK(call);
  model.say("Hel");
  await shows(page, "p", "Hi", "Hel");
  return { page, call, model };
}

const idle = (page) => shows(page, "button", "Send");

const mishaps = { "a drop": () => proxy.cut(), "a reload": (page) => page.reload() };
for (const [name, mishap] of Object.entries(mishaps)) {
  test(`useChat shows Hello once after ${name}`, async (t) => {
    const { page, call, model } = await begin(t);
    await mishap(page);
    model.say("lo");
    await shows(page, "p", "Hi", "Hello");
    model.finish();
    await idle(page);
    await page.reload();
    await shows(page, "p", "Hi", "Hello");
    assert.equal(backend.calls.at(-1), call);
  });
}

test("an answer that ended while the page was away is there on return", async (t) => {
  const { page, call, model } = await begin(t);
  await page.goto("about:blank");
  model.say("lo");
  model.finish();
  await until(() => call.closed);
  await page.goto(site);
  await shows(page, "p", "Hi", "Hello");
});

test("Stop works after a reload, closes the backend's connection, and the chat goes on", async (t) => {
  const { page, call } = await begin(t);
  await page.reload();
  await shows(page, "p", "Hi", "Hel");
  await page.getByRole("button", { name: "Stop" }).click();
  await until(() => call.closed);
  await idle(page);

  await ask(page, "Again");
  const model = aiSDK(await backend.next());
  model.say("Fine");
  model.finish();
  await shows(page, "p", "Hi", "Hel", "Again", "Fine");
});

test("the example answers with the command that it prints", async (t) => {
  const gateway = await startRejoin("serve", suggestedArgs.split(" "));
  t.after(() => gateway.stop());
  proxy.targets = [gateway.url];
  const page = await open(t, site);
  await ask(page, "Hi");
  await page.getByText("This answer is scripted").waitFor();
});
