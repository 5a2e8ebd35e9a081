// Behind nginx with its default buffering, gzip on, and an idle limit of 2 s.
import assert from "node:assert/strict";
import { chmodSync, existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { startBackend } from "../support/backend.mjs";
import { freePort, startProcess, startRejoin, tempDir, until } from "../support/processes.mjs";
import { collect, newId, post } from "./http.mjs";
import { libraries, watch } from "./libraries.mjs";

const SILENCE_MS = 5000;
let backend, rejoin, nginx, url;

before(async () => {
  backend = await startBackend();
  rejoin = await startRejoin("serve", ["--backend", `ai=${backend.url}`, "--heartbeat", "500ms"]);
  const [dir, port] = [tempDir(), await freePort()];
  chmodSync(dir, 0o755);
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${dir}/${name};`);
  writeFileSync(join(dir, "nginx.conf"), `
daemon off;
master_process off;
pid ${dir}/pid;
events {}
http {
  access_log off;
  ${temporary.join("\n  ")}
  gzip on;
  server {
    listen 127.0.0.1:${port};
    proxy_read_timeout 2s;
    location / { proxy_pass ${rejoin.url}; }
    location /http11/ { proxy_pass ${rejoin.url}/; proxy_http_version 1.1; }
    location /direct { proxy_pass ${backend.url}; }
  }
}
`);
  url = `http://127.0.0.1:${port}`;
  // Debian keeps nginx outside an ordinary user's PATH.
  const binary = existsSync("/usr/sbin/nginx") ? "/usr/sbin/nginx" : "nginx";
  nginx = await startProcess(binary, ["-p", dir, "-c", "nginx.conf", "-e", "stderr"], {
    ready: () => fetch(`${url}/healthz`).then((reply) => reply.ok, () => false),
  });
});
after(() => Promise.all([nginx?.stop(), rejoin?.stop(), backend.stop()]));

/** Starts every library at once, so that they share one long silence. */
async function askAll() {
  const all = [];
  for (const [name, library] of Object.entries(libraries)) {
    const id = newId();
    all.push({ name, library, id, answer: watch(library.ask, url, id), call: await backend.next() });
  }
  return all;
}

async function finishAll(all, text) {
  for (const { name, library, answer, speaker } of all) {
    speaker.say("!");
    speaker.finish();
    assert.deepEqual(await answer.done, { text: `${text}!`, ending: library.finished }, name);
  }
}

test("events arrive one by one and a long silence survives, on both views", async () => {
  const all = (await askAll()).map((each) => ({ ...each, speaker: each.library.speaker(each.call) }));
  const events = collect(await fetch(`${url}/v1/runs/${all[0].id}/events`));
  let text = "";
  for (const word of ["one", "two", "three"]) {
    text += word;
    for (const { speaker } of all) speaker.say(word);
    await until(() => all.every(({ answer }) => answer.text === text));
    await events.shows(word);
  }
  await sleep(SILENCE_MS);
  await finishAll(all, text);
  assert.equal(await events.done, "eof");
  assert.equal(JSON.parse(events.events.at(-1).data).status, "completed");
});

// nginx speaks HTTP/1.0 to its upstream by default, and there an ordinary close is the end of the body.
for (const [version, prefix] of [["1.0", ""], ["1.1", "/http11"]]) {
  test(`a cut-off answer with no failure frame does not look finished over HTTP/${version}`, async () => {
    const reply = post(`${url}${prefix}/proxy/ai/`, {});
    const call = await backend.next();
    await call.head({ "content-type": "application/x-ndjson" }).write('{"a":1}\n');
    const body = collect(await reply);
    await body.shows('{"a":1}');
    call.destroy();
    assert.equal(await body.done, "aborted");
  });
}

test("a backend that holds its headers survives, where without rejoin it would not", async () => {
  const direct = post(`${url}/direct`, {});
  await backend.next();
  const all = await askAll();
  await sleep(SILENCE_MS);
  await finishAll(all.map((each) => ({ ...each, speaker: each.library.speaker(each.call) })), "");
  assert.equal((await direct).status, 504);
});
