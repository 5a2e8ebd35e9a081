// Plain HTTP helpers for the tests that look at bytes rather than at a library.
import { randomUUID } from "node:crypto";
import { until } from "../support/processes.mjs";

export const newId = () => randomUUID();

export function post(url, body, { headers, signal } = {}) {
  return fetch(url, { method: "POST", headers: { "content-type": "application/json", ...headers }, body: JSON.stringify(body), signal });
}

/**
 * Reads a body in the background. `bytes` and `text` are what has come so far;
 * `done` gives "eof" or "aborted".
 */
export function collect(response) {
  const chunks = [];
  const body = {
    response,
    get bytes() {
      return Buffer.concat(chunks);
    },
    get text() {
      return body.bytes.toString();
    },
    /** The text less the ids and SSE heartbeats that rejoin adds. */
    get bare() {
      return body.text.replace(/^(id: .*|: ping)\n/gm, "");
    },
    /** The whole SSE events so far. */
    get events() {
      return parseEvents(body.text);
    },
    shows: (text) => until(() => body.text.includes(text), `${JSON.stringify(text)} in the body`),
  };
  body.done = (async () => {
    for await (const chunk of response.body) chunks.push(chunk);
  })().then(() => "eof", () => "aborted");
  return body;
}

function parseEvents(text) {
  return text.split("\n\n").slice(0, -1).flatMap((block) => {
    const lines = block.split("\n");
    const values = (key) => lines.filter((line) => line.startsWith(`${key}: `)).map((line) => line.slice(key.length + 2));
    return values("data").length > 0 ? [{ id: values("id")[0], name: values("event")[0], data: values("data").join("\n") }] : [];
  });
}

/** Waits for a run to end and returns "status" or "status reason". */
export function outcome(gateway, id) {
  return until(async () => {
    const run = await (await fetch(`${gateway.url}/v1/runs/${id}`)).json();
    return run.ended_at && [run.status, run.reason].join(" ").trim();
  }, `run ${id} to end`);
}

/** Waits until `count` more pieces have come through a proxy. With a silent backend they are heartbeats. */
export async function heartbeats(proxy, count = 2) {
  for (let i = 0; i < count; i++) {
    const before = proxy.received;
    await until(() => proxy.received !== before, "a heartbeat");
  }
}
