// Each client library as an app calls it. A caller takes a base URL and `note(text, event)`,
// which it calls with all that the library yields, and throws what the library reports as an error.
import { JsonRpcTransportFactory } from "@a2a-js/sdk/client";
import { HttpAgent } from "@ag-ui/client";
import { createAnthropic } from "@ai-sdk/anthropic";
import { createGoogleGenerativeAI } from "@ai-sdk/google";
import { createOpenAI } from "@ai-sdk/openai";
import Anthropic from "@anthropic-ai/sdk";
import { GoogleGenAI } from "@google/genai";
import { Client as LangGraph } from "@langchain/langgraph-sdk";
import { Client as MCP } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ChatClient, fetchServerSentEvents } from "@tanstack/ai-client";
import * as ai from "ai";
import * as ai6 from "ai6";
import { Ollama } from "ollama";
import OpenAI from "openai";
import { chatOn } from "./chat.mjs";
import { newId } from "./http.mjs";

globalThis.AI_SDK_LOG_WARNINGS = false;
const ask = { model: "m", messages: [{ role: "user", content: "Hi" }] };
const options = (baseURL) => ({ baseURL, apiKey: "k", maxRetries: 0 });

const streamText = (model) => async (url, note, settings) => {
  const errors = [];
  for await (const part of ai.streamText({ model: model(options(url)), prompt: "Hi", maxRetries: 0, onError() {}, ...settings }).fullStream) {
    if (part.type === "error") errors.push(part.error);
    else if (part.type === "text-delta" || part.type === "finish") note(part.text, part.finishReason);
  }
  if (errors.length > 0) throw errors[0];
};

/** `target` is the chat route itself, or rejoin's with the backendUrl to send. */
const useChat = (library) => async (target, note) => {
  const Chat = chatOn(library);
  const chat = new Chat("", newId(), typeof target === "string" ? { api: target } : target);
  await chat.sendMessage({ text: "Hi" });
  note(chat.answer, chat.error ? undefined : chat.lastMessage.parts);
  if (chat.error) throw chat.error;
};

export const callers = {
  async "openai chat"(url, note) {
    for await (const chunk of await new OpenAI(options(url)).chat.completions.create({ ...ask, stream: true })) note(chunk.choices[0].delta.content, chunk);
  },
  async "openai chat, not streamed"(url, note) {
    const reply = await new OpenAI(options(url)).chat.completions.create(ask);
    note(reply?.choices?.[0].message.content, reply);
  },
  async "openai responses"(url, note) {
    for await (const event of await new OpenAI(options(url)).responses.create({ model: "m", input: "Hi", stream: true })) note(event.delta, event);
  },
  async "@anthropic-ai/sdk"(url, note) {
    for await (const event of await new Anthropic(options(url)).messages.create({ ...ask, max_tokens: 9, stream: true })) note(event.delta?.text, event);
  },
  async "@google/genai"(baseUrl, note, httpOptions) {
    const { models } = new GoogleGenAI({ apiKey: "k", httpOptions: { baseUrl, ...httpOptions } });
    for await (const chunk of await models.generateContentStream({ model: "m", contents: "Hi" })) note(chunk.text, chunk.candidates);
  },
  async ollama(host, note) {
    for await (const part of await new Ollama({ host }).chat({ ...ask, stream: true })) note(part.message.content, part);
  },
  "ai on openai chat": streamText((settings) => createOpenAI(settings).chat("m")),
  "ai on openai responses": streamText((settings) => createOpenAI(settings).responses("m")),
  "ai on anthropic": streamText((settings) => createAnthropic(settings)("m")),
  "ai on google": streamText((settings) => createGoogleGenerativeAI(settings)("m")),
  async "ai's generateText"(url, note, settings) {
    note((await ai.generateText({ model: createOpenAI(options(url)).chat("m"), prompt: "Hi", maxRetries: 0, ...settings })).text);
  },
  "useChat on ai 7": useChat(ai),
  "useChat on ai 6": useChat(ai6),
  async "@ag-ui/client"(url, note, { fetch } = {}) {
    let failure;
    await new HttpAgent({ url, fetch }).runAgent({}, {
      onEvent: ({ event }) => (event.type === "RUN_ERROR" ? void (failure = event) : note(event.delta, event.type)),
    });
    if (failure) throw Object.assign(new Error(failure.message), { code: failure.code });
  },
  async "@tanstack/ai-client"(url, note) {
    const client = new ChatClient({ threadId: newId(), connection: fetchServerSentEvents(url), onChunk: (chunk) => chunk.type.startsWith("TEXT") && note(chunk.delta, chunk.type) });
    await client.sendMessage("Hi");
    client.dispose();
    if (client.getError()) throw client.getError();
  },
  async "@langchain/langgraph-sdk"(apiUrl, note) {
    const client = new LangGraph({ apiUrl, apiKey: null, callerOptions: { maxRetries: 0 } });
    for await (const part of client.runs.stream("t", "agent", { input: {}, onRunCreated: (run) => note("", run) })) note(part.data?.[0]?.content, part);
  },
  async "@modelcontextprotocol/sdk"(url, note, { timeout = 30_000 } = {}) {
    // With a session given, the client skips its handshake, so that the script sees one request.
    const client = new MCP({ name: "test", version: "1" });
    await client.connect(new StreamableHTTPClientTransport(new URL(url), { sessionId: "s" }));
    try {
      note("", await client.callTool({ name: "t" }, undefined, { timeout, onprogress: ({ message }) => note(message) }));
    } finally {
      await client.close();
    }
  },
  async "@a2a-js/sdk"(url, note) {
    const transport = await new JsonRpcTransportFactory().create(url, { supportedInterfaces: [] });
    const message = { messageId: "m", role: 1, parts: [{ content: { $case: "text", value: "Hi" } }] };
    for await (const { payload } of transport.sendMessageStream({ message })) note(payload.value.artifact?.parts[0].content.value, payload);
  },
};

/** Starts a caller. The result's `text` grows as it reads, and `done` gives {text, events, error}. */
export function call(caller, target, settings) {
  const result = { text: "", events: [] };
  const note = (text, event) => {
    result.text += text ?? "";
    if (event !== undefined) result.events.push(event);
  };
  const failed = ({ name, message, status, statusCode, code, type }) => (result.error = { name, message, status: status ?? statusCode, code, type });
  return Object.defineProperty(result, "done", { value: caller(target, note, settings).catch(failed).then(() => result) });
}
