// Makes each call twice, directly and through rejoin, and compares what the client library makes of it.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { until } from "../support/processes.mjs";
import { call, callers } from "./callers.mjs";
import { newId, outcome, post } from "./http.mjs";
import { perform, plays, WHOLE } from "./plays.mjs";
import { usePython } from "./python.mjs";
import { FAILURE, REFUSAL } from "./scripts.mjs";
import { useStack } from "./stack.mjs";

const stack = useStack({
  // `a` has the default heartbeat, to which no prompt refusal can lose a race.
  gatewayArgs: [],
  more: async (stack) => (stack.beating = await stack.cluster.startGateway({ env: { REJOIN_HEARTBEAT: "100ms" } })),
  handler: perform,
});
const python = usePython();

const SILENT = ["empty", "ended short"];
/**
 * `stricter` lists the plays that the library, called directly, takes for a success. Through rejoin they are errors.
 * `waits` lists those in which it waits for its time-out, and `fine` those that are whole in its dialect.
 */
const clients = {
  "openai chat": { script: "openAIChat", stricter: SILENT },
  "openai chat, not streamed": { script: "openAIPlain", stricter: ["empty"] },
  "openai responses": { script: "openAIResponses", stricter: SILENT },
  "@anthropic-ai/sdk": { script: "anthropic", stricter: SILENT },
  "@google/genai": { script: "gemini", stricter: SILENT },
  ollama: { script: "ollama" },
  "ai on openai chat": { script: "openAIChat", stricter: SILENT },
  "ai on openai responses": { script: "openAIResponses", stricter: SILENT },
  "ai on anthropic": { script: "anthropic", below: "/v1", stricter: ["ended short"] },
  "ai on google": { script: "gemini", stricter: [...SILENT, "failed"] },
  "ai's generateText": { script: "openAIPlain" },
  "useChat on ai 7": { script: "aiSDK", route: "chat", stricter: SILENT },
  "useChat on ai 6": { script: "aiSDK", route: "chat", stricter: SILENT },
  "@ag-ui/client": { script: "agUI", route: "agui", stricter: SILENT },
  "@tanstack/ai-client": { script: "agUI", route: "agui", stricter: SILENT },
  "@langchain/langgraph-sdk": { script: "langGraph", fine: SILENT },
  "@modelcontextprotocol/sdk": { script: "mcp", waits: [...SILENT, "cut"] },
  "@a2a-js/sdk": { script: "a2a", stricter: SILENT },
  "Python openai chat": { python: "openai_chat", script: "openAIChat", stricter: SILENT },
  "Python openai chat, not streamed": { python: "openai_plain", script: "openAIPlain" },
  "Python openai responses": { python: "openai_responses", script: "openAIResponses", stricter: SILENT },
  "Python anthropic": { python: "anthropic_stream", script: "anthropic", stricter: SILENT },
  "Python google-genai": { python: "gemini", script: "gemini", stricter: SILENT },
  "Python ollama": { python: "ollama_chat", script: "ollama", stricter: SILENT },
};

/** Starts one call. `requests()` gives what of it has reached the backend. */
function start(name, play, viaRejoin, settings) {
  const { script, route = "proxy", below = "" } = clients[name];
  const path = `/${newId()}/${script}/${encodeURIComponent(play)}${below}`;
  const backendUrl = stack.backend.url + path;
  const { url } = play === "refused" ? stack.a : stack.beating;
  const ours = route === "chat" ? { api: `${url}/api/chat`, body: { backendUrl } } : `${url}/${route}/ai${path}`;
  const target = viaRejoin ? ours : backendUrl;
  const result = clients[name].python ? { done: python(clients[name].python, target) } : call(callers[name], target, settings);
  return { result, requests: () => stack.backend.calls.filter((request) => request.path.startsWith(path)) };
}

const runOf = (request) => request.headers["rejoin-run-id"];

describe("directly and through rejoin", { concurrency: 4 }, () => {
  // The AG-UI client and Ollama's log what they then throw.
  console.error = console.warn = () => {};

  for (const [name, { stricter = [], waits = [], fine = [] }] of Object.entries(clients)) {
    describe(name, { concurrency: true }, () => {
      for (const [play, [, status]] of Object.entries(plays).filter(([, [, status]]) => status)) {
        const note = stricter.includes(play) ? ", which only rejoin reports" : waits.includes(play) ? ", with no wait for a time-out" : "";
        test(play + note, async () => {
          const ours = start(name, play, true);
          const [direct, through] = await Promise.all([start(name, play, false, waits.includes(play) ? { timeout: 1500 } : undefined).result.done, ours.result.done]);
          // Anthropic's SDKs quote the URL in their errors.
          for (const { error } of [direct, through]) if (error) error.message = error.message.replace(/path: [^,]*/, "");
          const both = JSON.stringify({ direct, through }, null, 1);
          assert.equal(ours.requests().length, 1);
          assert.equal(await outcome(stack.b, runOf(ours.requests()[0])), fine.includes(play) ? "completed" : status);

          if (stricter.includes(play)) {
            assert.deepEqual([direct.error, through.text, Boolean(through.error)], [undefined, direct.text, true], both);
            if (play === "failed") assert.match(through.error.message, new RegExp(FAILURE));
          } else if (waits.includes(play)) {
            assert.match(direct.error.message, /timed out/);
            assert.match(through.error.message, /cut off/);
          } else if (status === "failed truncated" && !fine.includes(play)) {
            // Both fail, each in its own words. A broken connection may take undelivered bytes with it.
            assert.ok(direct.error && through.error && "Hel".startsWith(through.text), both);
          } else if (play === "refused late") {
            // If a heartbeat has gone out, the status is lost, but not the backend's words.
            assert.ok(direct.error && (through.error?.message === direct.error.message || through.error?.message.includes(REFUSAL)), both);
          } else {
            assert.deepEqual(through, direct);
            if (status === "completed") assert.deepEqual([through.text, through.error], [WHOLE, undefined]);
            if (play === "refused") assert.ok(through.error, both);
          }
        });
      }
    });
  }
});

describe("a cancel is an error, and is not retried", { concurrency: true }, () => {
  for (const name of Object.keys(callers).filter((name) => !/useChat|langgraph/.test(name))) {
    for (const [when, play] of [["in mid-answer", "held"], ["before the backend answers", "silent"]]) {
      test(`${name}, ${when}`, async () => {
        const { result, requests } = start(name, play, true, name.startsWith("ai") ? { maxRetries: 2 } : undefined);
        const request = await until(() => requests()[0]);
        const streams = clients[name].script !== "openAIPlain";
        if (play === "held") await until(async () => (streams ? result.text === "Hel" : (await (await fetch(`${stack.b.url}/v1/runs/${runOf(request)}`)).json()).events > 0));
        await post(`${stack.b.url}/v1/runs/${runOf(request)}/cancel`);
        const { error } = await result.done;
        assert.match(`${error.message} ${error.code}`, streams || play === "silent" ? /cancel|400 Bad Request/ : /./);
        if (name === "@ag-ui/client") assert.equal(error.code, "abort");
        assert.equal(requests().length, 1);
        await until(() => request.closed);
      });
    }
  }
});
