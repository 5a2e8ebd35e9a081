// The leanest server we could write around resumable-stream: node:http on both
// sides, no framework, and backend bytes passed on without parsing.
//
//   node resumable.mjs PORT REDIS_URL BACKEND_URL
//   POST /proxy/N/...   sends the body on, and streams the answer as run N
import http from "node:http";
import process from "node:process";
import { ReadableStream } from "node:stream/web";
import { createClient } from "redis";
import { createResumableStreamContext } from "resumable-stream";

const [port, redisURL, backendURL] = process.argv.slice(2);
const connect = () => createClient({ url: redisURL }).connect();
const streams = createResumableStreamContext({
  waitUntil: null,
  publisher: await connect(),
  subscriber: await connect(),
});

function callBackend(run, request) {
  return new ReadableStream({
    start(controller) {
      const fail = (error) => controller.error(error);
      const headers = { "Content-Length": request.headers["content-length"] };
      const call = http.request(`${backendURL}/${run}`, { method: "POST", headers }, (response) => {
        response.setEncoding("utf8");
        response.on("data", (text) => controller.enqueue(text));
        response.on("end", () => controller.close());
        response.on("error", fail);
      });
      request.pipe(call.on("error", fail));
    },
  });
}

async function serve(request, response) {
  const [, , run] = request.url.split("/");
  const stream = await streams.createNewResumableStream(run, () => callBackend(run, request));
  response.writeHead(200, { "Content-Type": "text/event-stream" });
  for await (const text of stream) response.write(text);
  response.end();
}

http
  .createServer((request, response) => {
    serve(request, response).catch((error) => {
      process.stderr.write(`${request.url}: ${error}\n`);
      response.destroy();
    });
  })
  .listen({ host: "127.0.0.1", port: Number(port), backlog: 4096 });
