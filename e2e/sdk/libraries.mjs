// Each client library behind one shape, so that all face the same scenarios.
//
// `ask` and `resume` take (gatewayUrl, id, show): they call show(text so far) as
// the answer grows, throw what the library reports as an error, and otherwise
// return how the library says the answer ended. `id` names both thread and run.
import Anthropic from "@anthropic-ai/sdk";
import {
  AssistantMessageAccumulator,
  AssistantTransportDecoder,
  AssistantTransportEncoder,
  DataStreamDecoder,
  DataStreamEncoder,
} from "assistant-stream";
import OpenAI from "openai";
import { Chat } from "./chat.mjs";
import { post } from "./http.mjs";
import * as speakers from "./speakers.mjs";

const messages = [{ role: "user", content: "Hi" }];
const named = (id) => ({ "Rejoin-Run-Id": id });
const options = (baseURL, id) => ({ baseURL, apiKey: "provider-key", maxRetries: 0, defaultHeaders: named(id) });

/** These read with a bare loop, which takes any clean EOF for success. Resuming is asking again under the same run id. */
function viaProxy(speaker, path, create, textOf) {
  async function ask(url, id, show) {
    let text = "";
    for await (const event of await create(`${url}/proxy/ai`, id)) show((text += textOf(event) ?? ""));
    return "done";
  }
  return { speaker, path, ask, resume: ask, cancel: (url, id) => post(`${url}/v1/runs/${id}/cancel`), finished: "done", hasEndMarker: true };
}

function assistantUI(Encoder, Decoder, traits) {
  const read = (route) => async (url, id, show) => {
    const response = await post(url + route, { threadId: id }, { headers: route === "/api/chat" ? named(id) : {} });
    if (!response.ok) throw new Error(await response.text());
    let status = {};
    for await (const message of response.body.pipeThrough(new Decoder()).pipeThrough(new AssistantMessageAccumulator())) {
      show(message.parts.map((part) => part.text).join(""));
      status = message.status;
    }
    if (status.error) throw new Error(status.error.message);
    return status.type === "incomplete" ? status.reason : status.type;
  };
  return {
    speaker: speakers.assistantUI(Encoder),
    path: "/",
    ask: read("/api/chat"),
    resume: read("/api/resume"),
    cancel: (url, threadId) => post(`${url}/api/cancel`, { threadId }),
    finished: "complete",
    ...traits,
  };
}

const useChat = (begin, headers) => async (url, id, show) => {
  const chat = new Chat(url, id, { headers: headers?.(id) });
  const render = setInterval(() => show(chat.answer), 10);
  await begin(chat).finally(() => clearInterval(render));
  show(chat.answer);
  if (chat.error) throw chat.error;
  return chat.lastMessage.parts.at(-1).state;
};

export const libraries = {
  "openai chat": viaProxy(
    speakers.openAIChat,
    "/chat/completions",
    (url, id) => new OpenAI(options(url, id)).chat.completions.create({ model: "m", messages, stream: true }),
    (chunk) => chunk.choices[0].delta.content,
  ),
  "openai responses": viaProxy(
    speakers.openAIResponses,
    "/responses",
    (url, id) => new OpenAI(options(url, id)).responses.create({ model: "m", input: "Hi", stream: true }),
    (event) => event.delta,
  ),
  "@anthropic-ai/sdk": viaProxy(
    speakers.anthropic,
    "/v1/messages",
    (url, id) => new Anthropic(options(url, id)).messages.create({ model: "m", max_tokens: 9, messages, stream: true }),
    (event) => event.delta?.text,
  ),
  ai: {
    speaker: speakers.aiSDK,
    path: "/",
    ask: useChat((chat) => chat.sendMessage({ text: "Hi" }), named),
    resume: useChat((chat) => chat.resumeStream()),
    cancel: (url, id) => post(`${url}/api/chat/${id}/stop`),
    finished: "done",
    cancelled: "streaming", // the state that the AI SDK leaves an aborted text part in
    hasEndMarker: true,
  },
  "assistant-stream transport": assistantUI(AssistantTransportEncoder, AssistantTransportDecoder, { cancelled: "cancelled", hasEndMarker: true }),
  "assistant-stream data stream": assistantUI(DataStreamEncoder, DataStreamDecoder, { cancelled: "other" }),
};

/** Runs `ask` or `resume` in the background. `done` gives {text, ending} or {text, error}. */
export function watch(read, url, id) {
  const answer = { text: "" };
  answer.done = read(url, id, (text) => (answer.text = text)).then(
    (ending) => ({ text: answer.text, ending }),
    (error) => ({ text: answer.text, error }),
  );
  return answer;
}
