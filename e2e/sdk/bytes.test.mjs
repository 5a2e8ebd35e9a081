// Awkward bytes from a backend, seen on both views, live and replayed.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { constants, createGzip } from "node:zlib";
import { until } from "../support/processes.mjs";
import { collect, newId, outcome, post } from "./http.mjs";
import { useStack } from "./stack.mjs";

const MiB = 1 << 20;
// No heartbeat falls within a test, so the raw view can be compared exactly.
const stack = useStack({ args: ["--max-event-size", "4MiB", "--idle-timeout", "3s"], gatewayArgs: ["--heartbeat", "1m"] });

/** Starts a run on gateway A, keeping its raw view, and follows its event view on B. */
async function start(head = { "content-type": "text/event-stream" }, status = 200) {
  const id = newId();
  const reply = post(`${stack.a.url}/proxy/ai/`, { stream: true }, { headers: { "rejoin-run-id": id, "accept-encoding": "gzip, br" } });
  const call = (await stack.backend.next()).head(head, status);
  const events = collect(await fetch(`${stack.b.url}/v1/runs/${id}/events`));
  return { id, call, events, raw: reply.then(collect) };
}

const fromBackend = (view) => view.events.filter(({ name }) => name !== "rejoin.live" && name !== "rejoin.end");
const lines = (view) => fromBackend(view).map(({ name, data }) => (name ? `${name} ${data}` : data));

/**
 * Checks the outcome and both views, then both again as a latecomer gets them.
 * `raw` is the raw body less ids; `failure` expects our error frame after it.
 */
async function check(run, { ends = "completed", events, raw, failure = false, rawEnds = "eof" }) {
  assert.equal(await outcome(stack.b, run.id), ends);
  const replay = async (view) => collect(await fetch(`${stack.b.url}/v1/runs/${run.id}/${view}`));
  for (const view of [run.events, await replay("events")]) {
    assert.equal(await view.done, "eof");
    assert.deepEqual(lines(view), events);
    const { name, data } = view.events.at(-1);
    assert.deepEqual([name, JSON.parse(data).status], ["rejoin.end", ends.split(" ")[0]]);
  }
  const message = JSON.parse(run.events.events.at(-1).data).error;
  const frame = `event: error\ndata: ${JSON.stringify({ type: "error", errorText: message, error: { type: "api_error", message } })}\n\n`;
  for (const view of [await run.raw, await replay("stream")]) {
    assert.equal(await view.done, rawEnds);
    assert.equal(view.response.headers.get("content-encoding"), null);
    // fetch drops what it has not yet handed over when a connection is aborted.
    if (rawEnds === "aborted") assert.ok(raw.startsWith(view.bare));
    else assert.equal(view.bare, failure ? raw + frame : raw);
  }
}

const delta = '{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"Hi"}}';
const deltaFrame = `event: content_block_delta\ndata: ${delta}\n\n`;
const overloaded = '{"type":"error","error":{"type":"overloaded_error","message":"Overloaded"}}';
const ndjson = "application/x-ndjson";
const large = ["x".repeat(70 << 10), "y".repeat(3 * MiB)];

// Each of `reads` goes out alone, and EOF follows the last. They are Latin-1, one character to a byte.
const rows = {
  "a character split between reads": { reads: ["data: \xE5\x8C", "\x97\n\n"], events: ["北"], raw: "data: 北\n\n" },
  "a CRLF split between reads": { reads: ["data: A\r", "\ndata: B\r\n\r\n"], events: ["A\nB"], raw: "data: A\ndata: B\n\n" },
  "a byte-order mark and bare CRs, a byte at a time": { reads: [..."\xEF\xBB\xBFdata: A\r\rdata:B\r\r"], events: ["A", "B"], raw: "data: A\n\ndata: B\n\n" },
  "NDJSON split inside a line, with no last newline": { type: ndjson, reads: ['{"a":', '1}\n{"b":2}'], events: ['{"a":1}', '{"b":2}'], raw: '{"a":1}\n{"b":2}\n' },
  "NDJSON cut off": { type: ndjson, reads: ['{"a":1}\n', '{"b":'], ends: "failed truncated", events: ['{"a":1}'], raw: '{"a":1}\n', rawEnds: "aborted" },
  "[DONE] with no blank line": { reads: ["data: [DONE]"], events: ["[DONE]"], raw: "data: [DONE]\n\n" },
  "EOF inside an event": { reads: ['data: {"a":'], ends: "failed truncated", events: [], raw: "", failure: true },
  "Anthropic deltas with no message_stop": {
    reads: [deltaFrame], ends: "failed truncated", events: [`content_block_delta ${delta}`], raw: deltaFrame, failure: true,
  },
  "an error event inside the 200": {
    reads: [deltaFrame, `event: error\ndata: ${overloaded}\n\n`],
    ends: "failed backend_error",
    events: [`content_block_delta ${delta}`, `error ${overloaded}`],
    raw: `${deltaFrame}event: error\ndata: ${overloaded}\n\n`,
  },
  "lines of 70 KiB and 3 MiB": { reads: large.map((data) => `data: ${data}\n\n`), events: large, raw: large.map((data) => `data: ${data}\n\n`).join("") },
  "a line past the cap": {
    reads: ["data: A\n\n", `data: ${"z".repeat(4 * MiB + 1)}\n\n`], ends: "failed event_too_large", events: ["A"], raw: "data: A\n\n", failure: true,
  },
  "comments, retry, ids and a checkpoint": {
    reads: [": hi\nretry: 1\n\nid: theirs\ndata: A\n\nevent: rejoin.checkpoint\ndata: {}\n\n"], events: ["A"], raw: "data: A\n\n",
  },
  "a forged end": {
    reads: ["event: rejoin.end\ndata: {}\n\n"], events: ["backend.rejoin.end {}"], raw: "event: backend.rejoin.end\ndata: {}\n\n",
  },
  "lines labelled as SSE": { reads: ['0:"A"\n0:', '"B"\n'], events: ['0:"A"', '0:"B"'], raw: '0:"A"\n0:"B"\n' },
};
for (const [name, { type = "text/event-stream", reads, ...expected }] of Object.entries(rows)) {
  test(name, async () => {
    const run = await start({ "content-type": type });
    for (const bytes of reads) {
      await run.call.write(Buffer.from(bytes, "latin1"));
      await sleep(10); // lets the producer read it alone; the result must be the same if it does not
    }
    run.call.end();
    await check(run, expected);
    assert.equal((await run.raw).response.headers.get("content-type"), type);
  });
}

test("gzip flushed for each event gives plain events, each on time", async () => {
  const run = await start({ "content-type": "text/event-stream", "content-encoding": "gzip" });
  const gzip = createGzip({ flush: constants.Z_SYNC_FLUSH });
  gzip.pipe(run.call.response);
  for (const data of ["one", "two"]) {
    gzip.write(`data: ${data}\n\n`);
    await Promise.all([run.events.shows(data), (await run.raw).shows(data)]);
  }
  gzip.end();
  await check(run, { events: ["one", "two"], raw: "data: one\n\ndata: two\n\n" });
});

test("a backend that only pings is stalled, and its connection closed", async (t) => {
  const run = await start();
  await run.call.write(deltaFrame);
  const pings = setInterval(() => run.call.write(': ping\n\nevent: ping\ndata: {"type": "ping"}\n\n'), 100);
  t.after(() => clearInterval(pings));
  await check(run, { ends: "failed stalled", events: [`content_block_delta ${delta}`], raw: deltaFrame, failure: true });
  await until(() => run.call.closed);
});

test("a 429 is relayed with its Retry-After and body", async () => {
  const body = '{"error":{"message":"slow down"}}';
  const run = await start({ "content-type": "application/json", "retry-after": "7" }, 429);
  run.call.end(body);
  assert.equal(await outcome(stack.b, run.id), "failed backend_error");
  for (const view of [await run.raw, collect(await fetch(`${stack.b.url}/v1/runs/${run.id}/stream`))]) {
    assert.deepEqual([await view.done, view.response.status, view.response.headers.get("retry-after"), view.text], ["eof", 429, "7", body]);
  }
  await run.events.done;
  assert.match(JSON.parse(run.events.events.at(-1).data).error, /429.*slow down/);
});

const exact = {
  "text/plain; charset=utf-8": Buffer.from("北京\r\n\ndata: not an event\n\n"),
  "application/octet-stream": Buffer.from(Array.from({ length: 256 }, (_, i) => i)),
};
for (const [type, bytes] of Object.entries(exact)) {
  test(`${type} comes back byte for byte`, async () => {
    const run = await start({ "content-type": type });
    await run.call.write(bytes.subarray(0, 4));
    await run.events.shows("rejoin.chunk");
    run.call.end(bytes.subarray(4));
    const raw = await run.raw;
    assert.deepEqual([await raw.done, await run.events.done, raw.bytes], ["eof", "eof", bytes]);
    const chunks = fromBackend(run.events).map(({ data }) => JSON.parse(data));
    assert.deepEqual(Buffer.concat(chunks.map(({ text, base64 }) => (base64 ? Buffer.from(base64, "base64") : Buffer.from(text)))), bytes);
  });
}
