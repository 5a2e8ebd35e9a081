import type { Message } from "../api.js";
import { type Child, h } from "../dom.js";
import { count, duration } from "../format.js";
import { card } from "../widgets.js";

const MAX_LENGTH = 100_000;
const MAX_CALLS = 200;

function cut(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}

/** What a message has beside its text. */
export function messageCards({ reasoning, tool_calls: calls }: Message): Child[] {
  const shown = calls.slice(0, MAX_CALLS).map((call) => `${cut(call.name ?? "?", 200)}(${cut(call.arguments, MAX_LENGTH / 20)})`);
  if (calls.length > MAX_CALLS) shown.push(`and ${count(calls.length - MAX_CALLS)} more`);
  return [
    reasoning !== null && card("Reasoning", h("pre", { class: "prose", tabindex: 0 }, cut(reasoning, MAX_LENGTH))),
    calls.length > 0 && card("Tool calls", h("pre", { class: "prose", tabindex: 0 }, shown.join("\n"))),
  ];
}

export function messageFacts({ model, usage, first_token_ms: first, finish_reason: finish }: Message): [string, Child][] {
  return [
    ["Model", model && cut(model, 200)],
    ["First token", first !== null && duration(first)],
    ["Tokens in", usage?.input_tokens != null && count(usage.input_tokens)],
    ["Tokens out", usage?.output_tokens != null && count(usage.output_tokens)],
    ["Finish reason", finish && cut(finish, 200)],
  ];
}
