// A backend that does what each test tells it to, one step at a time.
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { until } from "./processes.mjs";

/** One request to the backend, held open until the test answers it. */
class Call {
  /** True once the connection is over, whoever ended it. */
  closed = false;

  constructor(request, body, response) {
    Object.assign(this, { method: request.method, path: request.url, headers: request.headers, body, response });
    response.on("close", () => (this.closed = true));
  }

  get json() {
    return JSON.parse(this.body);
  }

  /** Sends the head. Without it, the first write sends 200 and SSE. */
  head(headers = { "content-type": "text/event-stream" }, status = 200) {
    if (!this.response.headersSent) this.response.writeHead(status, headers).flushHeaders();
    return this;
  }

  /** Sends bytes; resolves when they have left. */
  write(bytes) {
    return new Promise((resolve) => this.head().response.write(bytes, () => resolve()));
  }

  /** Sends one SSE event. Data that is not a string goes as JSON. */
  event(data, name) {
    const text = typeof data === "string" ? data : JSON.stringify(data);
    return this.write(`${name ? `event: ${name}\n` : ""}data: ${text.replaceAll("\n", "\ndata: ")}\n\n`);
  }

  /** Ends the body cleanly. */
  end(bytes) {
    this.head().response.end(bytes);
  }

  /** Drops the connection, as a crash would. */
  destroy() {
    this.response.destroy();
  }

  /** Relays a fetch `Response`, such as one made by a library's encoder. */
  async relay(response) {
    this.head(Object.fromEntries(response.headers), response.status);
    for await (const bytes of response.body) {
      if (this.closed) return;
      await this.write(bytes);
    }
    this.end();
  }
}

/**
 * Starts a backend. Answer calls with `handler(call)`, or take them in order
 * with `await backend.next()`. `backend.calls` has every call so far.
 */
export async function startBackend(handler) {
  const calls = [];
  let taken = 0;
  const server = createServer({ noDelay: true }, async (request, response) => {
    const body = await buffer(request).catch(() => null);
    if (body === null) return;
    const call = new Call(request, body.toString(), response);
    calls.push(call);
    await handler?.(call);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    calls,
    next() {
      const index = taken++;
      return until(() => calls[index], "a call to the backend");
    },
    async stop() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
