import { RejoinError } from "./error.js";

/** The most that one event may take up: four times the gateway's default limit. */
export const MAX_FRAME_LENGTH = 128 << 20;

export function frameTooLarge(): RejoinError {
  return new RejoinError("event_too_large", `an event is over the client's limit of ${MAX_FRAME_LENGTH >> 20} MiB`);
}

export interface Frame {
  /** This frame's own id, or "". */
  id: string;
  name: string;
  data: string;
}

/** Parses a gateway's SSE, whose lines always end in LF. A frame that is cut short is never returned. */
export class FrameParser {
  /** The last `retry:` seen. */
  retryMs = 0;
  readonly #decoder = new TextDecoder();
  #partial = "";
  #id = "";
  #name = "";
  #data: string | undefined;

  feed(chunk: Uint8Array): Frame[] {
    const lines = this.#decoder.decode(chunk, { stream: true }).split("\n");
    lines[0] = this.#partial + (lines[0] ?? "");
    this.#partial = lines.pop() ?? "";
    const frames: Frame[] = [];
    for (const line of lines) {
      if (line !== "") {
        this.#field(line);
        continue;
      }
      if (this.#data !== undefined) frames.push({ id: this.#id, name: this.#name || "message", data: this.#data });
      this.#id = this.#name = "";
      this.#data = undefined;
    }
    if (this.#partial.length + (this.#data?.length ?? 0) > MAX_FRAME_LENGTH) throw frameTooLarge();
    return frames;
  }

  #field(line: string): void {
    const colon = line.indexOf(":");
    const value = colon < 0 ? "" : line.slice(colon + (line[colon + 1] === " " ? 2 : 1));
    switch (colon < 0 ? line : line.slice(0, colon)) {
      case "id":
        this.#id = value;
        break;
      case "event":
        this.#name = value;
        break;
      case "data":
        this.#data = this.#data === undefined ? value : `${this.#data}\n${value}`;
        break;
      case "retry":
        if (/^\d+$/.test(value)) this.retryMs = Number(value);
    }
  }
}
