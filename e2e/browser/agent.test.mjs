// The agent of examples/python-agent under uvicorn, killed and rolled in the middle of 50 runs and a browser's.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { Rejoin } from "rejoin-client";
import { freePort, startProcess, startRejoin, until } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";
import { shows, useChromium } from "./chromium.mjs";
import { startSite } from "./site.mjs";

const path = (relative) => fileURLToPath(new URL(`../../${relative}`, import.meta.url));
const [port, proxy] = [await freePort(), await startProxy([])];
const site = await startSite(proxy.url);
const rejoin = await startRejoin("serve", ["--backend", `agent=http://127.0.0.1:${port}/chat`, "--cors-origin", site.url]);
proxy.targets = [rejoin.url];
const client = new Rejoin({ url: rejoin.url });
const options = ["-m", "uvicorn", "--app-dir", path("examples/python-agent"), "--port", `${port}`, "--no-access-log", "agent:app"];
const startAgent = () => startProcess(process.env.REJOIN_PYTHON ?? path(".venv/bin/python"), options, { ready: (log) => log.includes("Uvicorn running"), env: { MODEL: "" } });
let agent = await startAgent();
after(() => Promise.all([proxy, site, rejoin, agent].map((part) => part.stop())));
const open = useChromium();

const placesOf = (n) => Array.from({ length: 10 }, (_, turn) => `Town${n}x${turn}`);
const degrees = (place) => Buffer.from(place).reduce((sum, byte) => sum + byte) % 30;
const answerTo = (places) => `${places.map((place) => `Let me look at ${place}. `).join("")}${places.map((place) => `${place} has ${degrees(place)}°`).join(", ")}. `;
const lookedUp = (log, n) => placesOf(n).filter((place) => log.includes(`looks up '${place}'`));

for (const [signal, reason] of [["SIGKILL", "backend_lost"], ["SIGTERM", "backend_handover"]]) {
  test(`after ${signal} every run completes with the right answer, and the page shows its own once`, async (t) => {
    const numbers = Array.from({ length: 51 }, (_, n) => `${signal}${n}`);
    const page = await open(t, `${site.url}/chat?thread=${numbers[0]}&text=${placesOf(numbers[0]).join("+")}`);
    await shows(page, "p", "", "idle");
    await page.getByRole("button", { name: "Send" }).click();
    await Promise.all(numbers.slice(1).map((n) => {
      const messages = [{ id: "1", role: "user", parts: [{ type: "text", text: placesOf(n).join(" ") }] }];
      return client.start({ backend: "agent", thread: n, body: { id: n, trigger: "submit-message", messages } });
    }));
    await until(() => numbers.every((n) => lookedUp(agent.log(), n).length > 0), "a tool call in every run");
    await page.waitForFunction(() => /Let me [^.]*$/.test(document.querySelector("p").textContent));
    const first = agent;
    await first.stop(signal);
    agent = await startAgent();

    for (const n of numbers) {
      const run = await until(() => client.latestRun(n).then((now) => now.ended_at && now), "one agent to work off all the runs", 120_000);
      const message = await client.message(run.id);
      assert.deepEqual([message.status, message.text], ["completed", answerTo(placesOf(n))]);
      assert.deepEqual(message.tool_calls.map((call) => JSON.parse(call.arguments).place), placesOf(n));

      const { entries } = await (await fetch(`${rejoin.url}/v1/runs/${run.id}/timeline`)).json();
      const again = entries.findLastIndex(({ kind }) => kind === "attempt");
      // A server that is closing may get the repeat too, and hands it over at once with the same turn.
      const saved = entries.slice(0, again).filter(({ kind }) => kind === "checkpoint");
      const turnsSaved = saved.slice(1).filter(({ events }, i) => events > saved[i].events + 1).length;
      assert.equal(entries[again].reason, reason);
      assert.deepEqual(lookedUp(agent.log(), n), placesOf(n).slice(turnsSaved), "the new agent runs the tools after the checkpoint, and no others");
      assert.ok(lookedUp(first.log(), n).length <= turnsSaved + (signal === "SIGKILL" ? 1 : 0));
      if (signal === "SIGTERM") assert.deepEqual([run.attempt, entries.some(({ kind }) => kind === "rewind")], [1, false]);
    }
    await shows(page, "p", answerTo(placesOf(numbers[0])), "idle");
  });
}
