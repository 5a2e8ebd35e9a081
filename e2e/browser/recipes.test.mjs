// Runs the React recipes of docs/clients.md in Chromium as they are printed, but for the address.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, describe, test } from "node:test";
import { outcome } from "../sdk/http.mjs";
import { startBackend } from "../support/backend.mjs";
import { startRejoin, until } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";
import { shows, useChromium } from "./chromium.mjs";
import { startSite } from "./site.mjs";

const proxy = await startProxy([]);
const site = await startSite(proxy.url);
const backend = await startBackend();
const rejoin = await startRejoin("serve", ["--backend", `ai=${backend.url}`, "--cors-origin", site.url]);
proxy.targets = [rejoin.url];
after(() => Promise.all([proxy, site, backend, rejoin].map((part) => part.stop())));
const open = useChromium();

const send = (call, ...chunks) => Promise.all(chunks.map((chunk) => call.event(chunk)));
const runOf = (call) => call.headers["rejoin-run-id"];
const click = (page, name) => page.getByRole("button", { name }).click();

const recipes = {
  useChat: {
    path: "/chat",
    begin: (call) => send(call, { type: "start" }, { type: "text-start", id: "t" }),
    say: (call, delta) => send(call, { type: "text-delta", id: "t", delta }),
    finish: (call) => send(call, { type: "text-end", id: "t" }, { type: "finish" }, "[DONE]").then(() => call.end()),
  },
  "assistant-ui": {
    path: "/assistant",
    begin() {},
    say: (call, value) => send(call, { type: "update-state", path: [], operations: [{ type: "append-text", path: ["text"], value }] }),
    finish: (call) => send(call, "[DONE]").then(() => call.end()),
  },
};

for (const [name, { path, begin, say, finish }] of Object.entries(recipes)) {
  describe(name, () => {
    const settled = (page, text) => shows(page, "p", text, "idle");

    async function load(t, query = "") {
      const page = await open(t, `${site.url}${path}?thread=${randomUUID()}${query}`);
      await settled(page, "");
      return page;
    }

    /** Gets as far as "ab". */
    async function start(t, query) {
      const page = await load(t, query);
      await click(page, "Send");
      const call = await backend.next();
      await begin(call);
      await say(call, "ab");
      await shows(page, "p", "ab", "busy");
      return { page, call };
    }

    for (const [mishap, happen] of Object.entries({ drop: () => proxy.cut(), reload: (page) => page.reload() })) {
      test(`after a ${mishap} the answer goes on, and is there once`, async (t) => {
        const { page, call } = await start(t);
        await happen(page);
        await say(call, "cd");
        await shows(page, "p", "abcd", "busy");
        await say(call, "efgh");
        await finish(call);
        await settled(page, "abcdefgh");
        assert.equal(backend.calls.at(-1), call);
      });
    }

    const absences = {
      "offline": [() => ((proxy.offline = true), proxy.cut()), (page) => ((proxy.offline = false), page.evaluate(() => document.dispatchEvent(new Event("visibilitychange"))))],
      "closed": [(page) => page.goto("about:blank"), (page) => page.goBack()],
    };
    for (const [absence, [leave, comeBack]] of Object.entries(absences)) {
      test(`an answer that ended while the page was ${absence} is whole on its return`, async (t) => {
        t.after(() => (proxy.offline = false));
        const { page, call } = await start(t);
        await leave(page);
        await say(call, "cdefgh");
        await finish(call);
        assert.equal(await outcome(rejoin, runOf(call)), "completed");
        await comeBack(page);
        await settled(page, "abcdefgh");
      });
    }

    test("Stop after a reload stops the backend, and the next message is answered", async (t) => {
      const { page, call } = await start(t);
      await page.reload();
      await shows(page, "p", "ab", "busy");
      await click(page, "Stop");
      assert.equal(await outcome(rejoin, runOf(call)), "cancelled requested");
      await settled(page, "ab");
      await click(page, "Send");
      const next = await backend.next();
      await begin(next);
      await say(next, "c");
      await finish(next);
      await settled(page, "abc");
    });

    test("Stop while the message uploads keeps the backend from being called", async (t) => {
      const page = await load(t);
      const upload = Promise.withResolvers();
      await page.route("**/api/chat", (route) => upload.resolve(route.request()));
      await click(page, "Send");
      const request = await upload.promise;
      const cancelled = page.waitForResponse(/\/cancel$/);
      await click(page, "Stop");
      await cancelled;
      // A proxy on the way had the whole request, and delivers it after all.
      const calls = backend.calls.length;
      const late = await fetch(`${rejoin.url}/api/chat`, { method: "POST", headers: request.headers(), body: request.postData() });
      await late.text();
      assert.deepEqual([await outcome(rejoin, late.headers.get("rejoin-run-id")), backend.calls.length], ["cancelled requested", calls]);
      await settled(page, "");
    });

    test("a reload gets a long answer in a few pieces", async (t) => {
      const { page, call } = await start(t);
      await page.goto("about:blank");
      for (let i = 0; i < 2000; i++) say(call, "c");
      await finish(call);
      assert.equal(await outcome(rejoin, runOf(call)), "completed");
      proxy.received = "";
      await page.goBack();
      await settled(page, `ab${"c".repeat(2000)}`);
      assert.ok(proxy.received.match(/^id: /gm).length < 10);
    });

    if (name !== "useChat") return;
    test("sendAutomaticallyWhen goes on after a tool's turn, but not after Stop in this tab or another", async (t) => {
      const tool = (call) => send(call, { type: "tool-input-available", toolCallId: randomUUID(), toolName: "t", input: {} });
      const { page, call } = await start(t, "&automatic");
      await tool(call);
      await finish(call);
      const second = await backend.next();
      await begin(second);
      await tool(second);
      await say(second, "c");
      const other = await open(t, page.url());
      await Promise.all([shows(page, "p", "abc", "busy"), shows(other, "p", "c", "busy")]);
      const posts = [];
      for (const tab of [page, other]) tab.on("request", (request) => request.url().endsWith("/api/chat") && posts.push(request));
      await click(other, "Stop");
      await until(() => second.closed);
      await Promise.all([settled(page, "abc"), settled(other, "c")]);
      assert.deepEqual([posts.length, backend.calls.at(-1)], [0, second]);
    });
  });
}
