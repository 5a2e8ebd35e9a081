// What a server of each dialect sends, as bytes. A script is made for one request, and has:
// `type`, `begin`, `say(text)`, `finish`, `fail` (an error in mid-stream) and `refusal` (the body of a 429).
export const FAILURE = "out of cheese";
export const REFUSAL = "slow down";

const SSE = "text/event-stream";
const data = (value, name) => `${name ? `event: ${name}\n` : ""}data: ${JSON.stringify(value)}\n\n`;
const typed = (type, fields) => data({ type, ...fields }, type);
const openAIRefusal = { error: { message: REFUSAL, type: "rate_limit_error", code: "rate_limit_exceeded", param: null } };

function openAIChat() {
  const chunk = (delta, finish_reason = null) =>
    data({ id: "c", object: "chat.completion.chunk", created: 1, model: "m", choices: [{ index: 0, delta, finish_reason }] });
  return {
    type: SSE,
    begin: `: processing\n\n${chunk({ role: "assistant", content: "" })}`,
    say: (content) => chunk({ content }),
    finish: `${chunk({}, "stop")}data: [DONE]\n\n`,
    fail: data({ error: { message: FAILURE, type: "server_error" } }),
    refusal: openAIRefusal,
  };
}

/** A reply that does not stream, sent in pieces. */
function openAIPlain() {
  return {
    type: "application/json",
    begin: "\n\n",
    say: (text) => (text === "Hel" ? '{"id":"c","object":"chat.completion","created":1,"model":"m","choices":[{"index":0,"message":{"role":"assistant","content":"Hel' : text),
    finish: '"},"finish_reason":"stop"}]}',
    failAtOnce: JSON.stringify({ error: { message: FAILURE, code: 502 } }),
    refusal: openAIRefusal,
  };
}

function openAIResponses() {
  const place = { item_id: "i", output_index: 0, content_index: 0 };
  const part = (text) => ({ type: "output_text", text, annotations: [] });
  const item = (...content) => ({ id: "i", type: "message", role: "assistant", content });
  const usage = { input_tokens: 1, output_tokens: 2 };
  const response = (status, rest) => ({ response: { id: "r", object: "response", created_at: 1, model: "m", status, error: null, output: [], ...rest } });
  const events = (from, ...all) => all.map(([type, fields], i) => typed(type, { sequence_number: from + i, ...fields })).join("");
  return {
    type: SSE,
    begin: events(0, ["response.created", response("in_progress")], ["response.output_item.added", { output_index: 0, item: item() }],
      ["response.content_part.added", { ...place, part: part("") }]),
    say: (delta) => events(delta === "Hel" ? 3 : 4, ["response.output_text.delta", { ...place, delta }]),
    finish: events(5, ["response.output_item.done", { output_index: 0, item: item(part("Hello 北京")) }],
      ["response.completed", response("completed", { output: [item(part("Hello 北京"))], usage })]),
    fail: events(4, ["error", { code: "server_error", message: FAILURE, param: null }],
      ["response.failed", response("failed", { error: { code: "server_error", message: FAILURE } })]),
    refusal: openAIRefusal,
  };
}

function anthropic() {
  const message = { id: "m", type: "message", role: "assistant", content: [], model: "m", usage: { input_tokens: 1, output_tokens: 0 } };
  return {
    type: SSE,
    begin: typed("message_start", { message }) + typed("content_block_start", { index: 0, content_block: { type: "text", text: "" } }) + typed("ping"),
    say: (text) => typed("content_block_delta", { index: 0, delta: { type: "text_delta", text } }),
    finish: typed("content_block_stop", { index: 0 }) + typed("message_delta", { delta: { stop_reason: "end_turn" }, usage: { output_tokens: 2 } }) + typed("message_stop"),
    fail: typed("error", { error: { type: "overloaded_error", message: FAILURE } }),
    refusal: { type: "error", error: { type: "rate_limit_error", message: REFUSAL } },
  };
}

function gemini() {
  const chunk = (text, rest) => data({ candidates: [{ content: { role: "model", parts: [{ text }] }, index: 0, ...rest }] }).replaceAll("\n", "\r\n");
  return {
    type: SSE,
    begin: "",
    say: (text) => chunk(text),
    finish: chunk("", { finishReason: "STOP" }),
    fail: `${JSON.stringify({ error: { code: 503, message: FAILURE, status: "UNAVAILABLE" } }, null, 2)}\n`,
    refusal: { error: { code: 429, message: REFUSAL, status: "RESOURCE_EXHAUSTED" } },
  };
}

function ollama() {
  const line = (content, rest) => `${JSON.stringify({ model: "m", message: { role: "assistant", content }, done: false, ...rest })}\n`;
  return {
    type: "application/x-ndjson",
    begin: "",
    say: (text) => line(text),
    finish: line("", { done: true, done_reason: "stop" }),
    fail: `${JSON.stringify({ error: FAILURE })}\n`,
    refusal: { error: REFUSAL },
  };
}

function aiSDK() {
  return {
    type: SSE,
    headers: { "x-vercel-ai-ui-message-stream": "v1" },
    begin: data({ type: "start", messageId: "a" }) + data({ type: "text-start", id: "t" }),
    say: (delta) => data({ type: "text-delta", id: "t", delta }),
    finish: `${data({ type: "text-end", id: "t" })}${data({ type: "finish" })}data: [DONE]\n\n`,
    fail: `${data({ type: "error", errorText: FAILURE })}data: [DONE]\n\n`,
    refusal: { error: REFUSAL },
  };
}

/** Like TanStack AI's server, it finishes one run for a tool's turn and starts another. */
function agUI({ threadId, runId }) {
  const [started, finished] = ["RUN_STARTED", "RUN_FINISHED"].map((type) => (rest) => data({ type, threadId, runId, ...rest }));
  const turn = { metadata: { tanstack: { finishReason: "tool_calls" } } };
  return {
    type: SSE,
    begin: started() + finished(turn) + started() + data({ type: "TEXT_MESSAGE_START", messageId: "a", role: "assistant" }),
    say: (delta) => data({ type: "TEXT_MESSAGE_CONTENT", messageId: "a", delta }),
    finish: data({ type: "TEXT_MESSAGE_END", messageId: "a" }) + finished(),
    fail: data({ type: "RUN_ERROR", message: FAILURE, code: "agent_error" }),
    refusal: { error: REFUSAL },
  };
}

function langGraph() {
  let count = 0;
  const event = (name, value) => `id: ${++count}-0\n${data(value, name)}`;
  return {
    type: SSE,
    headers: { "content-location": "/threads/t/runs/r" },
    begin: event("metadata", { run_id: "r" }),
    say: (content) => event("messages", [{ content }, {}]),
    finish: "",
    fail: data({ error: "ValueError", message: FAILURE }, "error"),
    refusal: { detail: REFUSAL },
  };
}

function mcp({ id, params }) {
  const message = (fields) => data({ jsonrpc: "2.0", ...fields }, "message");
  return {
    type: SSE,
    begin: "",
    say: (text) => message({ method: "notifications/progress", params: { progressToken: params._meta.progressToken, progress: 1, message: text } }),
    finish: message({ id, result: { content: [{ type: "text", text: "done" }] } }),
    fail: message({ id, error: { code: -32000, message: FAILURE } }),
    refusal: { jsonrpc: "2.0", id: null, error: { code: -32000, message: REFUSAL } },
  };
}

function a2a({ id }) {
  const result = (fields) => data({ jsonrpc: "2.0", id, result: fields });
  const ids = { taskId: "t", contextId: "c" };
  return {
    type: SSE,
    begin: result({ task: { id: "t", contextId: "c", status: { state: "TASK_STATE_WORKING" } } }),
    say: (text) => result({ artifactUpdate: { ...ids, artifact: { artifactId: "a", parts: [{ text }] }, append: true } }),
    finish: result({ statusUpdate: { ...ids, status: { state: "TASK_STATE_COMPLETED" } } }),
    fail: data({ jsonrpc: "2.0", id, error: { code: -32603, message: FAILURE } }, "error"),
    refusal: { jsonrpc: "2.0", id, error: { code: -32603, message: REFUSAL } },
  };
}

export const scripts = { openAIChat, openAIPlain, openAIResponses, anthropic, gemini, ollama, aiSDK, agUI, langGraph, mcp, a2a };
