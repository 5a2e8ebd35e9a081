// Random answers in each dialect whose SDK has an accumulator, and that accumulator as their judge.
import { HttpAgent } from "@ag-ui/client";
import Anthropic from "@anthropic-ai/sdk";
import { DefaultChatTransport, readUIMessageStream } from "ai";
import OpenAI from "openai";

const PIECES = ["a", "word ", "北", "😀", "é", '"', "\\", "\n", "\u2028", " ", "data: ", "}"];

/** Parts, and the order in which they start, grow and end. Deltas are cut anywhere, even inside a surrogate pair. */
export function randomAnswer(random) {
  const text = () => Array.from({ length: 1 + random(14) }, () => PIECES[random(PIECES.length)]).join("");
  const parts = Array.from({ length: 1 + random(5) }, (_, index) => {
    const kind = ["text", "text", "reasoning", "tool"][random(4)];
    const whole = kind === "tool" ? JSON.stringify({ q: text(), n: [random(9)] }, null, random(2)) : text();
    return { kind, index, id: `id${index}`, name: `tool${random(3)}`, whole, sent: 0 };
  });
  const [steps, open, waiting] = [[], [], [...parts]];
  for (let part; open.length + waiting.length > 0; ) {
    if (open.length === 0 || (waiting.length > 0 && random(9) === 0)) {
      open.push((part = waiting.shift()));
      steps.push({ act: "start", part });
    } else if (!open.includes(part) || random(5) === 0) {
      part = open[random(open.length)];
    } else if (part.sent < part.whole.length) {
      steps.push({ act: "delta", part, delta: part.whole.slice(part.sent, (part.sent += 1 + random(4))) });
    } else {
      steps.push({ act: "end", part: open.splice(open.indexOf(part), 1)[0] });
    }
  }
  return { parts, steps, input: random(5000), output: random(500) };
}

export const frame = (data, name) => `${name ? `event: ${name}\n` : ""}data: ${typeof data === "string" ? data : JSON.stringify(data)}\n\n`;
const named = (type, fields) => frame({ type, ...fields }, type);
const replying = (body) => async () => new Response(body, { headers: { "content-type": "text/event-stream" } });
const ask = { model: "m", messages: [] };
const joined = (texts) => texts.join("") || null;

// `judge` gives the fields of a message that the SDK knows. `seal` is what it needs after a cut to give what it has.
const openAIChat = {
  path: "/chat/completions",
  frames({ parts, steps, input, output }) {
    let count = 0;
    const chunk = (fields) => frame({ id: "c", object: "chat.completion.chunk", created: count++ >> 2, model: "gpt", obfuscation: "x".repeat(count % 5), usage: null, ...fields });
    const choice = (delta, finish_reason = null) => chunk({ choices: [{ index: 0, delta, logprobs: null, finish_reason }] });
    const tools = parts.filter(({ kind }) => kind === "tool");
    const body = steps.flatMap(({ act, part, delta }) => {
      const index = tools.indexOf(part);
      if (act === "start" && index >= 0) return choice({ tool_calls: [{ index, id: part.id, type: "function", function: { name: part.name, arguments: "" } }] });
      if (act !== "delta") return [];
      return choice({ text: { content: delta }, reasoning: { reasoning_content: delta }, tool: { tool_calls: [{ index, function: { arguments: delta } }] } }[part.kind]);
    });
    return [choice({ role: "assistant", content: "" }), ...body, choice({}, "stop"), chunk({ choices: [], usage: { prompt_tokens: input, completion_tokens: output } }), frame("[DONE]")];
  },
  seal: frame({ id: "c", choices: [{ index: 0, delta: {}, finish_reason: "stop" }] }),
  async judge(body) {
    const { choices: [{ message, finish_reason }], model, usage } = await new OpenAI({ apiKey: "k", fetch: replying(body) }).chat.completions.stream(ask).finalChatCompletion();
    const tool_calls = (message.tool_calls ?? []).map(({ id, function: call }) => ({ id, name: call.name, arguments: call.arguments }));
    return { text: message.content || null, tool_calls, finish_reason, model, usage: usage ? { input_tokens: usage.prompt_tokens, output_tokens: usage.completion_tokens } : null };
  },
};

const openAIResponses = {
  path: "/responses",
  frames({ parts, steps, input, output }) {
    let sequence = 0;
    const event = (type, fields) => named(`response.${type}`, { sequence_number: sequence++, ...fields });
    const content = ({ kind }, text) => (kind === "text" ? { type: "output_text", text, annotations: [] } : { type: "summary_text", text });
    const item = (part, whole) => ({
      id: part.id,
      ...{
        text: { type: "message", role: "assistant", content: whole ? [content(part, whole)] : [] },
        reasoning: { type: "reasoning", summary: whole ? [content(part, whole)] : [] },
        tool: { type: "function_call", call_id: `call_${part.id}`, name: part.name, arguments: whole },
      }[part.kind],
    });
    const response = (fields) => ({ response: { id: "r", object: "response", model: "gpt", status: "in_progress", output: [], usage: null, ...fields } });
    const created = event("created", response());
    const body = steps.flatMap(({ act, part, delta }) => {
      const place = { item_id: part.id, output_index: part.index, ...{ text: { content_index: 0 }, reasoning: { summary_index: 0 } }[part.kind] };
      const [stream, container, field] = { text: ["output_text", "content_part", "text"], reasoning: ["reasoning_summary_text", "reasoning_summary_part", "text"], tool: ["function_call_arguments", "", "arguments"] }[part.kind];
      if (act === "delta") return event(`${stream}.delta`, { ...place, delta, logprobs: [], obfuscation: "x".repeat(sequence % 5) });
      if (act === "end") return [event(`${stream}.done`, { ...place, [field]: part.whole }), event("output_item.done", { output_index: part.index, item: item(part, part.whole) })];
      return [event("output_item.added", { output_index: part.index, item: item(part, "") }), ...(container ? [event(`${container}.added`, { ...place, part: content(part, "") })] : [])];
    });
    return [created, ...body, event("completed", response({ status: "completed", output: parts.map((part) => item(part, part.whole)), usage: { input_tokens: input, output_tokens: output } }))];
  },
  seal: "",
  async judge(body) {
    const { output, status, model, usage } = await new OpenAI({ apiKey: "k", fetch: replying(body) }).responses.stream({ model: "m", input: "" }).finalResponse();
    const texts = (list) => joined(output.flatMap((item) => item[list] ?? []).map(({ text }) => text));
    const tool_calls = output.filter(({ type }) => type === "function_call").map((call) => ({ id: call.call_id, name: call.name, arguments: call.arguments }));
    return { text: texts("content"), reasoning: texts("summary"), tool_calls, finish_reason: status, model, usage };
  },
};

const anthropic = {
  path: "/v1/messages",
  frames({ steps, input, output }) {
    const body = steps.map(({ act, part: { kind, index, id, name }, delta }) => {
      if (act === "end") return named("content_block_stop", { index });
      if (act === "start") return named("content_block_start", { index, content_block: { text: { type: "text", text: "" }, reasoning: { type: "thinking", thinking: "" }, tool: { type: "tool_use", id, name, input: {} } }[kind] });
      return named("content_block_delta", { index, delta: { text: { type: "text_delta", text: delta }, reasoning: { type: "thinking_delta", thinking: delta }, tool: { type: "input_json_delta", partial_json: delta } }[kind] });
    });
    const message = { id: "m", type: "message", role: "assistant", content: [], model: "claude", stop_reason: null, usage: { input_tokens: input, output_tokens: 1 } };
    return [named("message_start", { message }), ...body, named("message_delta", { delta: { stop_reason: "end_turn" }, usage: { output_tokens: output } }), named("message_stop")];
  },
  seal: named("message_stop"),
  async judge(body) {
    const { content, stop_reason, model, usage } = await new Anthropic({ apiKey: "k", fetch: replying(body) }).messages.stream({ ...ask, max_tokens: 9 }).finalMessage();
    const tool_calls = content.filter(({ type }) => type === "tool_use").map(({ id, name, input }) => ({ id, name, input }));
    return { text: joined(content.map(({ text }) => text)), reasoning: joined(content.map(({ thinking }) => thinking)), tool_calls, finish_reason: stop_reason, model, usage };
  },
};

/** The AI SDK's chunks for some steps of an answer. */
export function uiChunks(steps, prefix = "") {
  return steps.map(({ act, part: { kind, id, name, whole }, delta }) => {
    if (kind !== "tool") return { type: `${kind}-${act}`, id: prefix + id, delta };
    const fields = { start: { toolName: name }, delta: { inputTextDelta: delta }, end: { type: "tool-input-available", toolName: name, input: JSON.parse(whole) } }[act];
    return { type: `tool-input-${act}`, toolCallId: prefix + id, ...fields };
  });
}

export async function uiMessage(body) {
  const stream = await new DefaultChatTransport({ api: "http://127.0.0.1", fetch: replying(body) }).sendMessages({ messages: [] });
  let last = { parts: [] };
  for await (const message of readUIMessageStream({ stream, terminateOnError: true })) last = message;
  return last;
}

const aiSDK = {
  path: "/chat",
  headers: { "x-vercel-ai-ui-message-stream": "v1" },
  frames({ steps }) {
    const discarded = [{ type: "text-start", id: "x" }, { type: "text-delta", id: "x", delta: "tried" }, { type: "reset-step" }];
    return [{ type: "start" }, { type: "start-step" }, ...discarded, ...uiChunks(steps), { type: "finish-step" }, { type: "finish", finishReason: "stop" }, "[DONE]"].map((chunk) => frame(chunk));
  },
  seal: "",
  async judge(body) {
    const { parts } = await uiMessage(body);
    const texts = (kind) => joined(parts.filter(({ type }) => type === kind).map(({ text }) => text));
    const tool_calls = parts.filter(({ toolCallId }) => toolCallId).map(({ toolCallId, type, input }) => ({ id: toolCallId, name: type.slice(5), input }));
    return { text: texts("text"), reasoning: texts("reasoning"), tool_calls, model: null, usage: null };
  },
};

const agUI = {
  path: "/agent",
  frames({ steps, input, output }) {
    const ids = { threadId: "t", runId: "r" };
    const body = steps.map(({ act, part: { kind, id, name }, delta }) => {
      const type = `${{ text: "TEXT_MESSAGE", reasoning: "REASONING_MESSAGE", tool: "TOOL_CALL" }[kind]}_${act === "delta" ? (kind === "tool" ? "ARGS" : "CONTENT") : act.toUpperCase()}`;
      const opening = act === "start" && { text: { role: "assistant" }, reasoning: { role: "reasoning" }, tool: { toolCallName: name } }[kind];
      return { type, [kind === "tool" ? "toolCallId" : "messageId"]: id, delta, ...opening };
    });
    const usage = [{ model: "any", inputTokens: input, outputTokens: output }];
    return [{ type: "RUN_STARTED", ...ids }, ...body, { type: "RUN_FINISHED", ...ids, usage }].map((event, timestamp) => frame({ ...event, timestamp }));
  },
  seal: "",
  async judge(body) {
    const { newMessages } = await new HttpAgent({ url: "http://127.0.0.1", threadId: "t", fetch: replying(body) }).runAgent({ runId: "r" });
    const texts = (kind) => joined(newMessages.filter(({ role }) => role === kind).map(({ content }) => content));
    const tool_calls = newMessages.flatMap(({ toolCalls }) => toolCalls ?? []).map(({ id, function: call }) => ({ id, name: call.name, arguments: call.arguments }));
    return { text: texts("assistant"), reasoning: texts("reasoning"), tool_calls };
  },
};

export const dialects = { openAIChat, openAIResponses, anthropic, aiSDK, agUI };
