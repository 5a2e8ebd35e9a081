// Starts real rejoin and nats-server processes on free loopback ports.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const KEPT_LOG = 64 * 1024;
const children = new Set();
const folders = new Set();

process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
});
// Without a handler these signals would skip the clean-up above.
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit(1));

/** A new folder that is removed when the tests end. */
export function tempDir() {
  const folder = mkdtempSync(join(tmpdir(), "rejoin-e2e-"));
  folders.add(folder);
  return folder;
}

/** Polls until `check` returns something truthy, and returns that. */
export async function until(check, what = String(check), timeout = 30_000) {
  for (const deadline = Date.now() + timeout; ; await sleep(20)) {
    const result = await check();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`);
  }
}

/** A port that was free just now, for programs that cannot be given port 0. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

function binary(variable, name) {
  const path = process.env[variable] ?? fileURLToPath(new URL(`../../bin/${name}`, import.meta.url));
  if (!existsSync(path)) throw new Error(`${path} is missing: run "make build" or set ${variable}`);
  return path;
}

/**
 * Runs a program until `ready(log)` is truthy.
 * Returns `{ready, pid, log(), stop(signal = "SIGKILL")}`; `stop` waits for the exit.
 */
export async function startProcess(command, args, { ready, env = {} }) {
  // REJOIN_* and PORT are settings to the binary; the caller's must not leak in.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("REJOIN_") && name !== "PORT");
  const child = spawn(command, args, { env: { ...Object.fromEntries(inherited), ...env }, stdio: ["ignore", "pipe", "pipe"] });
  children.add(child);
  let log = "";
  for (const output of [child.stdout, child.stderr]) {
    output.setEncoding("utf8").on("data", (text) => (log = (log + text).slice(-KEPT_LOG)));
  }
  child.on("error", (error) => (log += error.message));
  const closed = new Promise((resolve) => child.on("close", resolve)).then(() => children.delete(child));
  const stop = async (signal = "SIGKILL") => {
    child.kill(signal);
    await closed;
  };
  try {
    const result = await until(() => {
      if (!children.has(child)) throw new Error("it exited");
      return ready(log);
    }, "it to be ready");
    return { ready: result, pid: child.pid, log: () => log, stop };
  } catch (cause) {
    await stop();
    throw new Error(`${command} did not start: ${cause.message}\n${log}`, { cause });
  }
}

/** A nats-server with JetStream. Pass `port` and `dir` back in to restart it. */
export async function startNats({ port = -1, dir = tempDir() } = {}) {
  const server = await startProcess(binary("NATS_SERVER_BIN", "nats-server"), ["-js", "-a", "127.0.0.1", "-p", `${port}`, "-sd", dir], {
    ready: (log) => log.includes("Server is ready") && /client connections on 127\.0\.0\.1:(\d+)/.exec(log),
  });
  return { ...server, port: Number(server.ready[1]), dir, url: `nats://127.0.0.1:${server.ready[1]}` };
}

/**
 * `rejoin <role> <args>`, with `url` and `port` of its HTTP side and `natsUrl`.
 * `serve` without `--nats` embeds NATS, keeping its data in `dir`. `released` runs the last release.
 */
export async function startRejoin(role, args = [], { port = 0, dir, env, released } = {}) {
  const embedded = role === "serve" && !args.includes("--nats");
  if (embedded) dir ??= tempDir();
  const own = embedded ? ["--nats-listen", "127.0.0.1:0", "--data-dir", dir] : [];
  const program = released ? binary("REJOIN_RELEASED_BIN", "rejoin-released") : binary("REJOIN_BIN", "rejoin");
  const rejoin = await startProcess(program, [role, "--listen", `127.0.0.1:${port}`, ...own, ...args], {
    ready: (log) => /msg=ready .*http=(\S+:(\d+)) .*?nats=(\S+)\s/.exec(log),
    // The streams reserve this much disk; the default may not fit a test machine.
    env: { REJOIN_MAX_STORE: "1GiB", ...env },
  });
  const [, address, listening, natsUrl] = rejoin.ready;
  return { ...rejoin, url: `http://${address}`, port: Number(listening), natsUrl, dir };
}

/**
 * One nats-server, some gateways and a producer. `args` go to every rejoin
 * process, `gatewayArgs` and `producerArgs` to those only.
 * `startGateway({port})` adds a gateway, or brings a stopped one back.
 */
export async function startCluster({ gateways = 2, args = [], gatewayArgs = [], producerArgs = [], env } = {}) {
  const nats = await startNats();
  const started = [nats];
  const stop = () => Promise.all(started.map((each) => each.stop()));
  const shared = ["--nats", nats.url, "--secret", "a-secret-that-is-only-used-in-tests", ...args];
  const start = async (role, extra, options) => {
    const rejoin = await startRejoin(role, [...shared, ...extra], { env, ...options });
    started.push(rejoin);
    return rejoin;
  };
  const startGateway = (options) => start("gateway", gatewayArgs, options);
  const startProducer = (options) => start("producer", producerArgs, options);
  try {
    const all = [];
    while (all.length < gateways) all.push(await startGateway());
    return { nats, gateways: all, producer: await startProducer(), startGateway, startProducer, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
