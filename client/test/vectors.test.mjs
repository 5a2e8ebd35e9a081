// The Python client is held to the same vectors, in python/tests/test_vectors.py.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Rejoin, RejoinError, resumableFetch } from "../dist/index.js";

const vectors = JSON.parse(readFileSync(new URL("../../e2e/vectors.json", import.meta.url), "utf8"));

function show(update) {
  const { type, id, name, data, to, voided, error, run, status, reason } = update;
  const ids = voided?.map((event) => event.id) ?? [];
  const fields = { event: [id, name, data], rewind: [id, to, ...ids], reconnecting: [error?.code], run: [run?.id], end: [status, reason, error] };
  return [type, ...(fields[type] ?? [])].filter((field) => field !== null).join(" ");
}

function respond({ status, headers, body, cut }, size) {
  let rest = Buffer.from(body);
  const pull = (controller) => {
    if (rest.length > 0) controller.enqueue(rest.subarray(0, size));
    else if (cut) controller.error(new TypeError("cut"));
    else controller.close();
    rest = rest.subarray(size);
  };
  return new Response(status === 204 ? null : new ReadableStream({ pull }, { highWaterMark: 0 }), { status, headers });
}

async function play({ call, replies, result }, size) {
  const [left, got, asked] = [[...replies], [], []];
  let tokens = 0;
  const fetch = async (url, { method = "GET", headers }) => {
    const reply = left.shift() ?? { status: 418, body: "" };
    const sent = reply.sent && Object.fromEntries(Object.keys(reply.sent).map((name) => [name, headers.get(name)]));
    asked.push([`${method} ${new URL(url).pathname}`, sent]);
    return respond(reply, size);
  };
  const options = { url: "http://127.0.0.1", fetch, token: () => `token-${++tokens}` };
  try {
    if (call.post) {
      const response = await resumableFetch(options)(options.url + call.post, { method: "POST", body: "{}", headers: call.headers });
      got.push(`${response.status} ${await response.text()}`);
    } else {
      const [client, from] = [new Rejoin(options), call.after && { after: call.after }];
      const follower = call.thread ? client.followThread(call.thread, { from }) : client.follow(call.follow, { from });
      for await (const update of follower) got.push(show(update));
      got.push(["kept", ...follower.events.map(({ id }) => id)].join(" "));
    }
  } catch (error) {
    if (!(error instanceof RejoinError)) throw error;
    got.push(`error ${error.code} ${error.status}`);
  }
  assert.deepEqual(got, result);
  assert.deepEqual(asked, replies.map(({ request, sent }) => [request, sent]));
}

for (const vector of vectors) test(vector.name, () => Promise.all([1, 7, 4096].map((size) => play(vector, size))));
