// A splicer joins the bodies of several connections into the one body that an unbroken connection would have had.

import { RejoinError } from "./error.js";
import { frameTooLarge, MAX_FRAME_LENGTH } from "./sse.js";

const LF = 0x0a;
const SPACE = 0x20;
const COLON = 0x3a;
const FINAL_FRAME = /^(data: (\[DONE\]$|\{"type":"error","errorText")|event: (error|message_stop|response\.(completed|incomplete|failed))$)/m;

export interface Splicer {
  /** The Last-Event-ID that the next connection must send, or "". */
  readonly cursor: string;
  /** Takes a connection's next bytes, and returns those that the reader should get now. */
  feed(chunk: Uint8Array): Uint8Array;
  /** Called when the connection is gone and another will take its place. */
  restart(): void;
}

/**
 * For SSE. Bytes are held until they complete a frame that has an id, so the parser downstream never sees part of
 * something that the next connection will send again. Heartbeats are dropped and all else is passed on unchanged,
 * which keeps Aui-Replay-Content-Length true however often history is interrupted.
 */
export class FrameSplicer implements Splicer {
  cursor: string;
  #held: Uint8Array[] = [];
  #heldLength = 0;
  #line: Uint8Array[] = [];
  #inFrame = false;
  #id = "";
  #lastReleased: Uint8Array = new Uint8Array();

  constructor(cursor: string) {
    this.cursor = cursor;
  }

  feed(chunk: Uint8Array): Uint8Array {
    const ready: Uint8Array[] = [];
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(LF, start) + 1;
      const piece = chunk.subarray(start, end || chunk.length);
      this.#line.push(piece);
      this.#heldLength += piece.length;
      if (this.#heldLength > MAX_FRAME_LENGTH) throw frameTooLarge();
      if (end === 0) break;
      start = end;
      if (this.#endLine()) ready.push(this.#release());
    }
    return concat(ready);
  }

  restart(): void {
    this.#held = [];
    this.#line = [];
    this.#heldLength = 0;
    this.#inFrame = false;
    this.#id = "";
  }

  /** Whole frames that no id has followed. At a clean end they are the gateway's last word, such as a failure. */
  lastWords(): Uint8Array {
    return concat(this.#inFrame || this.#line.length > 0 ? [] : this.#held);
  }

  /** Whether the reader has been given a dialect's end marker or error, and nothing since. */
  get concluded(): boolean {
    return FINAL_FRAME.test(new TextDecoder().decode(this.#lastReleased.subarray(0, 256)));
  }

  /** Reports whether the line completed a frame with an id. */
  #endLine(): boolean {
    const line = concat(this.#line);
    this.#line = [];
    const blank = line.length === 1;
    if (line[0] === COLON || (blank && !this.#inFrame)) {
      this.#heldLength -= line.length;
      return false;
    }
    this.#held.push(line);
    this.#inFrame = !blank;
    if (line[0] === 0x69 && line[1] === 0x64 && line[2] === COLON) this.#id = new TextDecoder().decode(line.subarray(3)).trim();
    return blank && this.#id !== "";
  }

  #release(): Uint8Array {
    this.#lastReleased = concat(this.#held);
    this.cursor = this.#id;
    this.restart();
    return this.#lastReleased;
  }
}

/** A place in a body, the same with or without heartbeats: those are spaces and newlines at the start of a line. */
class Place {
  /** How many bytes could not have been a heartbeat. */
  count = 0;
  /** FNV-1a of those bytes. */
  hash = 0x811c9dc5;
  /** How many bytes since then could have been. */
  blanks = 0;
  #lineStart = true;

  isBlank(byte: number): boolean {
    return this.#lineStart && (byte === LF || byte === SPACE);
  }

  /** Reports whether the byte counted. */
  advance(byte: number): boolean {
    if (this.isBlank(byte)) {
      this.blanks++;
      return false;
    }
    this.count++;
    this.hash = Math.imul(this.hash ^ byte, 0x01000193);
    this.blanks = 0;
    this.#lineStart = byte === LF;
    return true;
  }
}

/**
 * For bodies that carry no ids: NDJSON, data streams, Gemini, JSON, text and binary. Each connection reads from the same
 * point, and what the reader already has is skipped, after a check that a rewind has not changed it.
 */
export class ByteSplicer implements Splicer {
  readonly cursor: string;
  readonly #delivered = new Place();
  readonly #dropsBlanks: boolean;
  #skipped: Place | undefined;

  /** `dropsBlanks` is for data streams, where a heartbeat inside history would falsify Aui-Replay-Content-Length. */
  constructor(cursor: string, dropsBlanks = false) {
    this.cursor = cursor;
    this.#dropsBlanks = dropsBlanks;
  }

  /** Whether this connection has yet to reach what the reader has. */
  get behind(): boolean {
    return this.#skipped !== undefined && this.#skipped.count < this.#delivered.count;
  }

  feed(chunk: Uint8Array): Uint8Array {
    const fresh = chunk.subarray(this.#skip(chunk));
    if (this.#dropsBlanks) return fresh.filter((byte) => this.#delivered.advance(byte) || byte !== LF);
    for (const byte of fresh) this.#delivered.advance(byte);
    return fresh;
  }

  restart(): void {
    this.#skipped = new Place();
  }

  #skip(chunk: Uint8Array): number {
    const skipped = this.#skipped;
    if (!skipped) return 0;
    const { count, hash, blanks } = this.#delivered;
    let length = 0;
    for (const byte of chunk) {
      if (skipped.count === count && (skipped.blanks === blanks || !skipped.isBlank(byte))) {
        this.#skipped = undefined;
        break;
      }
      skipped.advance(byte);
      length++;
      if (skipped.count === count && skipped.hash !== hash) throw rewound();
    }
    return length;
  }
}

export function rewound(): RejoinError {
  return new RejoinError("rewound", "the run was rewound past bytes already delivered: read it again from the start");
}

export function concat(pieces: Uint8Array[]): Uint8Array {
  if (pieces.length === 1 && pieces[0]) return pieces[0];
  const whole = new Uint8Array(pieces.reduce((length, piece) => length + piece.length, 0));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}
