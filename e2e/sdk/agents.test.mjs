// Agent protocols beyond one call: sessions, state, and the clients' own ways to resume.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { HttpAgent } from "@ag-ui/client";
import { Client as LangGraph } from "@langchain/langgraph-sdk";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { InMemoryEventStore } from "@modelcontextprotocol/sdk/examples/shared/inMemoryEventStore.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { ToolListChangedNotificationSchema } from "@modelcontextprotocol/sdk/types.js";
import { ChatClient, fetchServerSentEvents } from "@tanstack/ai-client";
import { until } from "../support/processes.mjs";
import { newId, outcome } from "./http.mjs";
import { scripts } from "./scripts.mjs";
import { useStack } from "./stack.mjs";

let handleMCP;
const mcpServer = createServer((request, response) => handleMCP(request, response));
await once(mcpServer.listen(0, "127.0.0.1"), "listening");
after(() => mcpServer.close().closeAllConnections());
const mcpURL = `http://127.0.0.1:${mcpServer.address().port}/mcp`;
const stack = useStack({ args: ["--backend", `mcp=${mcpURL}`] });

/** A session with the SDK's own server. It returns all that the client and the server saw. */
async function mcpSession(url, options) {
  const seen = { methods: new Set(), errors: [] };
  const server = new McpServer({ name: "server", version: "1" });
  server.registerTool("echo", {}, () => ({ content: [{ type: "text", text: "北京" }] }));
  server.registerTool("broken", {}, () => Promise.reject(new Error("out of cheese")));
  // The server hangs up in mid-call, and the client must ask for the rest by the server's own event id.
  server.registerTool("polled", {}, async ({ closeSSEStream }) => {
    if (!options.enableJsonResponse && options.eventStore) {
      closeSSEStream();
      await until(() => seen.resumed);
    }
    return { content: [] };
  });
  const serverSide = new StreamableHTTPServerTransport({ sessionIdGenerator: () => "session", onsessionclosed: () => (seen.closed = true), ...options });
  await server.connect(serverSide);
  handleMCP = (request, response) => {
    seen.methods.add(request.method);
    if (request.headers["last-event-id"]) setTimeout(() => (seen.resumed = true), 100);
    return serverSide.handleRequest(request, response);
  };

  const client = new Client({ name: "client", version: "1" });
  client.onerror = (error) => seen.errors.push(error.message);
  client.setNotificationHandler(ToolListChangedNotificationSchema, () => (seen.notified = true));
  const transport = new StreamableHTTPClientTransport(new URL(url));
  await client.connect(transport);
  await until(() => (server.sendToolListChanged(), seen.notified), "a notification on the session's own stream");
  seen.tools = (await client.listTools()).tools.map(({ name }) => name);
  seen.results = [];
  for (const name of seen.tools) seen.results.push(await client.callTool({ name }));
  const errors = [...seen.errors];
  await transport.terminateSession();
  await Promise.all([client.close(), server.close()]);
  return { ...seen, errors };
}

const modes = { SSE: () => ({}), JSON: () => ({ enableJsonResponse: true }), "resumable SSE": () => ({ eventStore: new InMemoryEventStore(), retryInterval: 10 }) };
for (const [mode, options] of Object.entries(modes)) {
  test(`an MCP session in ${mode} is the same as directly`, async () => {
    const through = await mcpSession(`${stack.a.url}/proxy/mcp`, options());
    assert.deepEqual(through, await mcpSession(mcpURL, options()));
    assert.deepEqual([through.methods, through.closed, through.errors], [new Set(["POST", "GET", "DELETE"]), true, []]);
    assert.equal(through.resumed, mode === "resumable SSE" || undefined);
  });
}

test("LangGraph's getState works, and its own reconnect reaches the server with the server's id", async () => {
  const client = new LangGraph({ apiUrl: `${stack.a.url}/proxy/ai`, apiKey: null });
  const state = client.threads.getState("t");
  const asked = await stack.backend.next();
  asked.head({ "content-type": "application/json" }).end('{"values":{"a":1}}');
  assert.deepEqual([(await state).values, asked.method, asked.path], [{ a: 1 }, "GET", "/threads/t/state"]);

  const ids = [];
  const reading = (async () => {
    for await (const { id } of client.runs.stream("t", "agent")) ids.push(id);
  })();
  const script = scripts.langGraph();
  const first = await stack.backend.next();
  await first.head({ "content-type": script.type, location: "/threads/t/runs/r/stream" }).write(script.begin);
  await until(() => ids.length === 1);
  first.destroy();
  const second = await stack.backend.next();
  second.end(`${script.say("a")}event: end\n\n`);
  await reading;
  assert.deepEqual([second.method, second.path, second.headers["last-event-id"]], ["GET", "/threads/t/runs/r/stream", "1-0"]);
  assert.deepEqual(ids.slice(0, 2), ["1-0", "2-0"]);
});

const textOf = (client) => client.getMessages().filter(({ role }) => role === "assistant").flatMap(({ parts }) => parts.map((part) => part.content)).join("");

async function beginTanStack(url) {
  const threadId = newId();
  const client = new ChatClient({ threadId, connection: fetchServerSentEvents(`${url}/agui/ai`, { cancelUrl: `${url}/api/stop` }) });
  const sent = client.sendMessage("Hi");
  const call = await stack.backend.next();
  const script = scripts.agUI(call.json);
  await call.write(script.begin + script.say("Hel"));
  await until(() => textOf(client) === "Hel");
  return { client, sent, call, script, threadId, runId: call.json.runId };
}

test("TanStack AI resumes by itself after a drop, and another page joins the run", async (t) => {
  const proxy = await stack.proxy(t, stack.a, stack.b);
  const { client, sent, call, script, threadId, runId } = await beginTanStack(proxy.url);
  const joined = Array.fromAsync(fetchServerSentEvents(`${stack.b.url}/agui/ai`).joinRun(runId));
  proxy.cut();
  call.end(script.say("lo") + script.finish);
  await sent;
  assert.deepEqual([textOf(client), client.getError(), stack.backend.calls.at(-1)], ["Hello", undefined, call]);
  assert.equal((await joined).map(({ delta }) => delta ?? "").join(""), "Hello");
  assert.equal((await (await fetch(`${stack.b.url}/v1/threads/${threadId}/run`)).json()).id, runId);
});

test("TanStack AI's stop cancels the run", async () => {
  const { client, call, runId } = await beginTanStack(stack.a.url);
  client.stop();
  assert.equal(await outcome(stack.b, runId), "cancelled requested");
  await until(() => call.closed);
});

test("an AG-UI client that repeats its run gets the stored answer", async () => {
  const [threadId, runId] = [newId(), newId()];
  const run = async ({ url }) => (await new HttpAgent({ url: `${url}/agui/ai`, threadId }).runAgent({ runId })).newMessages[0].content;
  const first = run(stack.a);
  const call = await stack.backend.next();
  const script = scripts.agUI(call.json);
  call.end(script.begin + script.say("Hello") + script.finish);
  assert.deepEqual([await first, await run(stack.b), stack.backend.calls.at(-1)], ["Hello", "Hello", call]);
});
