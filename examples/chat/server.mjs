// Serves the page, and the AI backend that rejoin calls. Neither holds any state.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { createUIMessageStream, generateId, pipeUIMessageStreamToResponse } from "ai";

const gateway = process.env.GATEWAY_URL ?? "http://127.0.0.1:8788";
const built = (name) => readFileSync(new URL(`dist/${name}`, import.meta.url));
const files = new Map([
  ["/", ["text/html", built("index.html")]],
  ["/main.js", ["text/javascript", built("main.js")]],
  ["/chat.css", ["text/css", built("chat.css")]],
  ["/config.json", ["application/json", JSON.stringify({ gateway })]],
]);

const ANSWER =
  "This answer is scripted, and slow on purpose. Reload the page now, or turn off the network for a while. " +
  "The request to this backend belongs to rejoin and not to your tab, so it carries on, and each word is stored " +
  "as it comes. When the page returns it replays what it missed and follows the rest live. Stop ends the run " +
  "itself, which closes the connection to this backend, so a real model would stop billing too.";

/** With a real model, pipe `streamText({ model, messages })` to the response instead. */
function answer(response) {
  const stream = createUIMessageStream({
    async execute({ writer }) {
      writer.write({ type: "start", messageId: generateId() });
      writer.write({ type: "text-start", id: "text" });
      for (const delta of ANSWER.split(/(?<= )/)) {
        if (response.destroyed) return;
        writer.write({ type: "text-delta", id: "text", delta });
        await sleep(150);
      }
      writer.write({ type: "text-end", id: "text" });
      writer.write({ type: "finish" });
    },
  });
  pipeUIMessageStreamToResponse({ response, stream });
}

const server = createServer((request, response) => {
  const [type, body] = files.get(request.url) ?? [];
  if (request.method === "POST" && request.url === "/answer") answer(response);
  else if (body) response.writeHead(200, { "Content-Type": `${type}; charset=utf-8` }).end(body);
  else response.writeHead(404).end();
});

server.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  const url = `http://127.0.0.1:${server.address().port}`;
  console.log(`Open ${url} once the gateway at ${gateway} is up:`);
  console.log(`  rejoin serve --backend chat=${url}/answer --cors-origin ${url}`);
});
