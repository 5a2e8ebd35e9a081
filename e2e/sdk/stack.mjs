import { after, before } from "node:test";
import { startBackend } from "../support/backend.mjs";
import { startCluster } from "../support/processes.mjs";
import { startProxy } from "../support/proxy.mjs";

/**
 * Gives a test file a scripted backend named "ai", a producer, and gateways `a`
 * and `b` with quick heartbeats. The fields are set, and `more(stack)` is called, before the first test runs.
 */
export function useStack({ args = [], gatewayArgs = ["--heartbeat", "100ms"], prefix = "", handler, more } = {}) {
  const stack = {
    /** A cutting proxy that lasts as long as test `t`. */
    async proxy(t, ...gateways) {
      const proxy = await startProxy(gateways.map((gateway) => gateway.url));
      t.after(() => proxy.stop());
      return proxy;
    },
  };
  before(async () => {
    stack.backend = await startBackend(handler);
    stack.cluster = await startCluster({ args: ["--backend", `ai=${stack.backend.url}${prefix}`, ...args], gatewayArgs });
    [stack.a, stack.b] = stack.cluster.gateways;
    await more?.(stack);
  });
  after(() => Promise.all([stack.cluster?.stop(), stack.backend.stop()]));
  return stack;
}
