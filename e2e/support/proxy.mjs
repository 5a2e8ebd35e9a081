// A round-robin TCP proxy that breaks connections on demand.
import { once } from "node:events";
import { connect, createServer } from "node:net";

/**
 * Starts a proxy in front of `targets` (loopback URLs); each connection goes to
 * the next one. `cutAfter()` is asked, per connection, how many response bytes
 * to let through before cutting it.
 *
 * On the result: `cut()` drops every open connection; `stall()` leaves them open
 * but silent; `offline = true` drops new ones; `targets` and `cutAfter` may be
 * replaced; `connections` and `cuts` count; `received` is the last response text, and `sent` the
 * last request text, in lower case.
 */
export async function startProxy(targets, { cutAfter = () => Infinity } = {}) {
  const links = new Set();
  const proxy = {
    targets,
    cutAfter,
    offline: false,
    connections: 0,
    cuts: 0,
    sent: "",
    received: "",
    cut() {
      proxy.cuts += links.size;
      for (const link of links) link.close();
    },
    stall() {
      for (const link of links) link.stalled = true;
    },
    async stop() {
      proxy.cut();
      await once(server.close(), "close");
    },
  };

  const server = createServer({ noDelay: true }, (client) => {
    if (proxy.offline) return void client.destroy();
    const { port } = new URL(proxy.targets[proxy.connections++ % proxy.targets.length]);
    const upstream = connect({ host: "127.0.0.1", port: Number(port), noDelay: true });
    const link = {
      stalled: false,
      close() {
        links.delete(link);
        client.destroy();
        upstream.destroy();
      },
    };
    links.add(link);
    let allowed = proxy.cutAfter();
    client.on("error", link.close).on("close", link.close).pipe(upstream);
    client.on("data", (bytes) => (proxy.sent = (proxy.sent + bytes.toString("latin1").toLowerCase()).slice(-65536)));
    client.on("drain", () => upstream.resume());
    upstream.on("error", () => {}); // "close" follows
    upstream.on("close", () => link.stalled || client.end(link.close));
    upstream.on("data", (bytes) => {
      if (link.stalled) return;
      const passed = bytes.subarray(0, Math.min(bytes.length, allowed));
      allowed -= passed.length;
      proxy.received = (proxy.received + passed.toString("latin1")).slice(-65536);
      if (!client.write(passed)) upstream.pause();
      if (allowed === 0) {
        proxy.cuts++;
        upstream.destroy();
      }
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  proxy.url = `http://127.0.0.1:${server.address().port}`;
  return proxy;
}
