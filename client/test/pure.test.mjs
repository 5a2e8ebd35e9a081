// The parts that need no gateway. Those that do are tested in e2e/browser.
import assert from "node:assert/strict";
import { test } from "node:test";
import { SavedCursor } from "../dist/cursor.js";
import { Rejoin, resumableFetch } from "../dist/index.js";
import { ByteSplicer, FrameSplicer } from "../dist/splice.js";
import { FrameParser, MAX_FRAME_LENGTH } from "../dist/sse.js";
import { seeded } from "./random.mjs";

const PIECES = ["a", "北", "😀", " ", "id: 7", ": ping", '"', "\n", "\n\n"];

function forSeeds(check) {
  for (let seed = 1; seed <= 300; seed++) {
    const random = seeded(seed);
    const text = () => Array.from({ length: random(8) }, () => PIECES[random(PIECES.length)]).join("");
    check({ random, texts: Array.from({ length: 1 + random(12) }, text), label: `seed ${seed}` });
  }
}

function* split(bytes, random) {
  for (let at = 0; at < bytes.length; ) yield bytes.subarray(at, (at += 1 + random(20)));
}

const frame = (data, i) => `id: ${i + 1}\ndata: ${data.replaceAll("\n", "\ndata: ")}\n\n`;
const withHeartbeats = (units, heartbeat, random) => units.map((unit) => heartbeat.repeat(random(3)) + unit).join("");

/** What a reader gets when five connections are cut at random and the sixth is whole. */
function spliced(splicer, connect, random) {
  const out = [];
  for (let cuts = 5; cuts >= 0; cuts--) {
    const body = Buffer.from(connect(splicer.cursor));
    for (const chunk of split(body.subarray(0, cuts ? random(body.length) : undefined), random)) out.push(splicer.feed(chunk));
    splicer.restart();
  }
  return Buffer.concat(out).toString();
}

test("any split of an event stream parses to the same frames", () => {
  forSeeds(({ random, texts, label }) => {
    const parser = new FrameParser();
    const body = Buffer.from(withHeartbeats(texts.map(frame), ": ping\n\n", random) + "id: 99\ndata: cut short\n");
    const frames = [...split(body, random)].flatMap((chunk) => parser.feed(chunk));
    assert.deepEqual(frames, texts.map((data, i) => ({ id: `${i + 1}`, name: "message", data })), label);
  });
});

test("SSE that is cut anywhere is spliced into the unbroken bytes", () => {
  forSeeds(({ random, texts, label }) => {
    const frames = texts.map(frame);
    const connect = (cursor) => withHeartbeats(frames.slice(Number(cursor)), ": ping\n", random);
    assert.equal(spliced(new FrameSplicer(""), connect, random), frames.join(""), label);
  });
});

test("text that is cut anywhere is spliced into the unbroken bytes", () => {
  forSeeds(({ random, texts, label }) => {
    assert.equal(spliced(new ByteSplicer(""), () => texts.join(""), random), texts.join(""), label);
  });
});

for (const [format, heartbeat] of [["NDJSON", " "], ["a data stream", "\n"]]) {
  test(`${format} keeps its lines when each connection has other heartbeats`, () => {
    forSeeds(({ random, texts, label }) => {
      const lines = texts.map((text) => `${JSON.stringify(text)}\n`);
      const body = spliced(new ByteSplicer(""), () => withHeartbeats(lines, heartbeat, random), random);
      assert.deepEqual(body.split("\n").filter(Boolean).map((line) => JSON.parse(line)), texts, label);
    });
  });
}

test("a data stream is spliced into the unbroken bytes, with no heartbeats", () => {
  forSeeds(({ random, texts, label }) => {
    const lines = texts.map((text) => `0:${JSON.stringify(text)}\n`);
    assert.equal(spliced(new ByteSplicer("", true), () => withHeartbeats(lines, "\n", random), random), lines.join(""), label);
  });
});

test("a replay that differs from what was delivered is an error", () => {
  const splicer = new ByteSplicer("");
  splicer.feed(Buffer.from("A\nB\n"));
  splicer.restart();
  assert.throws(() => splicer.feed(Buffer.from("A\nC\nD\n")), { code: "rewound" });
});

test("an endless event is refused", () => {
  const megabyte = Buffer.alloc(1 << 20, "x");
  for (const reader of [new FrameParser(), new FrameSplicer("")]) {
    for (let fed = 0; fed < MAX_FRAME_LENGTH; fed += megabyte.length) reader.feed(megabyte);
    assert.throws(() => reader.feed(megabyte), { code: "event_too_large" });
  }
});

test("only the newest 200 cursors are kept", () => {
  const items = new Map();
  const storage = { getItem: (key) => items.get(key) ?? null, setItem: items.set.bind(items), removeItem: items.delete.bind(items) };
  for (let run = 1; run <= 250; run++) new SavedCursor(`run ${run}`, storage).save(`${run}`);
  assert.deepEqual([50, 51, 250].map((run) => new SavedCursor(`run ${run}`, storage).load()), ["", "51", "250"]);
});

test("bad options are named before any request is made", async () => {
  const options = { url: "http://127.0.0.1", fetch: () => assert.fail("a request was made") };
  for (const url of [undefined, "localhost:8788", "ws://127.0.0.1", "http://me:secret@127.0.0.1"]) {
    assert.throws(() => new Rejoin({ url }), /url must be/);
    assert.throws(() => resumableFetch({ url }), /url must be/);
  }
  assert.throws(() => new Rejoin({ ...options, retryForMs: NaN }), /retryForMs/);
  assert.throws(() => new Rejoin(options).follow("run", { from: "1041" }), /from must be/);
  for (const id of ["", "..", "\ud800", undefined]) await assert.rejects(new Rejoin(options).cancel(id), /cannot be used as an id/);
  await assert.rejects(new Rejoin({ ...options, token: "two\nlines" }).get("run"), /token must be/);
});
