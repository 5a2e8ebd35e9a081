// Runs that the last release stored must read from this build exactly as they did from that one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startBackend } from "../support/backend.mjs";
import { startRejoin, until } from "../support/processes.mjs";
import { collect, outcome, post } from "./http.mjs";
import { perform, plays } from "./plays.mjs";
import { scripts } from "./scripts.mjs";

const body = { stream: true, threadId: "t", runId: "r", id: 1, params: { _meta: { progressToken: 1 } } };

async function read({ url }, id) {
  const views = {};
  for (const view of ["", "/events", "/stream", "/timeline"]) {
    const response = await fetch(`${url}/v1/runs/${id}${view}`).catch(() => null);
    const got = response && collect(response);
    // An aborted connection may take any of the bytes before it along.
    views[view] = !got || (await got.done) === "aborted" ? "aborted" : [response.status, response.headers.get("content-type"), got.text];
  }
  return views;
}

test("every dialect and every end reads as it did", async (t) => {
  const backend = await startBackend(perform);
  const args = ["--backend", `ai=${backend.url}`, "--drain-spread", "0s"];
  const old = await startRejoin("serve", args, { released: true });
  t.after(() => Promise.all([old.stop(), backend.stop()]));

  const runs = Object.keys(scripts).flatMap((script) => Object.keys(plays).map((play) => ({ script, play, id: encodeURIComponent(`${script} ${play}`) })));
  const before = await Promise.all(runs.map(async ({ script, play, id }) => {
    const path = `/${id}/${script}/${encodeURIComponent(play)}`;
    post(`${old.url}/proxy/ai${path}`, body, { headers: { "rejoin-run-id": id } }).then((reply) => reply.arrayBuffer()).catch(() => {});
    await until(() => backend.calls.some((call) => call.path === path));
    if (play === "held") await until(async () => (await (await fetch(`${old.url}/v1/runs/${id}`)).json()).events > 0);
    if (!plays[play][1]) await post(`${old.url}/v1/runs/${id}/cancel`);
    await outcome(old, id);
    return read(old, id);
  }));
  await old.stop("SIGTERM");

  const current = await startRejoin("serve", args, { dir: old.dir });
  t.after(() => current.stop());
  // A run's JSON has gained its owner.
  for (const views of before) views[""][2] = views[""][2].replace(',"status":', ',"user":null,"status":');
  // And an attempt has gained its reason.
  for (const views of before) views["/timeline"][2] = views["/timeline"][2].replace(/"producer":"[^"]*"/, '$&,"reason":"started"');
  for (const [i, { id }] of runs.entries()) assert.deepEqual(await read(current, id), before[i], id);

  // A request that it stored is still the same request.
  const calls = backend.calls.length;
  const repeated = await post(`${current.url}/proxy/ai/${runs[0].id}/${runs[0].script}/whole`, body, { headers: { "rejoin-run-id": runs[0].id } });
  assert.deepEqual([await repeated.text(), backend.calls.length], [before[0]["/stream"][2], calls]);
});
