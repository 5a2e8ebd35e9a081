// Backends, one for each dialect. Each takes a call to the scripted backend and
// returns {say(text), finish(), fail(message)}. The AI SDK and assistant-stream
// encode their own streams; OpenAI's and Anthropic's packages have no encoder.
import { createUIMessageStream, createUIMessageStreamResponse } from "ai";
import { AssistantStream, createAssistantStreamController } from "assistant-stream";

export function openAIChat(call) {
  const chunk = (delta, finish_reason = null) =>
    call.event({ id: "chatcmpl-1", object: "chat.completion.chunk", created: 1, model: "m", choices: [{ index: 0, delta, finish_reason }] });
  chunk({ role: "assistant", content: "" });
  return {
    say: (content) => chunk({ content }),
    finish() {
      chunk({}, "stop");
      call.end("data: [DONE]\n\n");
    },
    fail: (message) => call.event({ error: { message, type: "server_error" } }).then(() => call.end()),
  };
}

export function openAIResponses(call) {
  let sequence = 0;
  let text = "";
  const send = (type, fields) => call.event({ type, sequence_number: sequence++, ...fields }, type);
  const part = () => ({ type: "output_text", text, annotations: [] });
  const item = (content) => ({ id: "msg_1", type: "message", role: "assistant", content });
  const response = (status, output) => ({ response: { id: "resp_1", object: "response", status, error: null, output } });
  const place = { item_id: "msg_1", output_index: 0, content_index: 0 };
  send("response.created", response("in_progress", []));
  send("response.output_item.added", { output_index: 0, item: item([]) });
  send("response.content_part.added", { ...place, part: part() });
  return {
    say(delta) {
      text += delta;
      return send("response.output_text.delta", { ...place, delta });
    },
    finish: () => send("response.completed", response("completed", [item([part()])])).then(() => call.end()),
    fail: (message) => send("error", { error: { type: "server_error", message } }).then(() => call.end()),
  };
}

export function anthropic(call) {
  const send = (type, fields) => call.event({ type, ...fields }, type);
  send("message_start", { message: { id: "msg_1", type: "message", role: "assistant", content: [], model: "m", usage: { input_tokens: 1, output_tokens: 0 } } });
  send("content_block_start", { index: 0, content_block: { type: "text", text: "" } });
  send("ping");
  return {
    say: (text) => send("content_block_delta", { index: 0, delta: { type: "text_delta", text } }),
    finish() {
      send("content_block_stop", { index: 0 });
      send("message_delta", { delta: { stop_reason: "end_turn" }, usage: { output_tokens: 2 } });
      send("message_stop").then(() => call.end());
    },
    fail: (message) => send("error", { error: { type: "overloaded_error", message } }).then(() => call.end()),
  };
}

export function aiSDK(call) {
  let writer, resolve, reject;
  const stream = createUIMessageStream({
    execute(options) {
      writer = options.writer;
      return new Promise((...settle) => ([resolve, reject] = settle));
    },
    onError: (error) => error.message,
  });
  call.relay(createUIMessageStreamResponse({ stream }));
  writer.write({ type: "start" });
  writer.write({ type: "text-start", id: "t" });
  return {
    say: (delta) => writer.write({ type: "text-delta", id: "t", delta }),
    finish() {
      writer.write({ type: "text-end", id: "t" });
      writer.write({ type: "finish" });
      resolve();
    },
    fail: (message) => reject(new Error(message)),
  };
}

export const assistantUI = (Encoder) => (call) => {
  const [stream, controller] = createAssistantStreamController();
  call.relay(AssistantStream.toResponse(stream, new Encoder()));
  return {
    say: (text) => controller.appendText(text),
    finish: () => controller.close(),
    fail(error) {
      controller.enqueue({ type: "error", path: [], error });
      controller.close();
    },
  };
};
