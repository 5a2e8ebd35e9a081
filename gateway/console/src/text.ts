import type { RunEvent } from "./api.js";

type Path = (string | number)[];

/** Where the common formats keep a piece of the answer. */
const PATHS: Path[] = [
  ["choices", 0, "delta", "content"], // OpenAI chat
  ["choices", 0, "text"],
  ["delta", "text"], // Anthropic
  ["candidates", 0, "content", "parts", 0, "text"], // Gemini
  ["message", "content"], // Ollama
  ["response"],
  ["text"],
  ["token"],
  ["content"],
  ["delta"],
];

/** The piece of the answer that an event carries, or "". */
export function textOf({ name, data }: RunEvent): string {
  if (name === "rejoin.chunk") return data;
  if (data === "[DONE]" || name === "error") return "";
  // A line of the assistant-ui data stream is a code and JSON; 0 is text.
  const [, code] = /^([0-9a-k]|aui-[a-z-]+):["[{]/.exec(data) ?? [];
  if (code !== undefined && code !== "0") return "";

  let json: unknown;
  try {
    json = JSON.parse(code ? data.slice(2) : data);
  } catch {
    return data;
  }
  if (typeof json === "string") return json;
  if (typeof json !== "object" || json === null) return data;

  const type = stringAt(json, ["type"]) ?? "";
  if (type === "text-delta" || type === "response.output_text.delta") {
    return stringAt(json, ["delta"]) ?? stringAt(json, ["textDelta"]) ?? "";
  }
  // These repeat the text, or carry reasoning and tool input in the same fields.
  if (/^(response\.|reasoning|tool)/.test(type)) return "";
  for (const path of PATHS) {
    const text = stringAt(json, path);
    if (text !== undefined) return text;
  }
  return "";
}

function stringAt(json: unknown, path: Path): string | undefined {
  let value = json;
  for (const step of path) value = (value as Record<string | number, unknown> | null | undefined)?.[step];
  return typeof value === "string" ? value : undefined;
}
