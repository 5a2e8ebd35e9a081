// The Python SDKs, behind one long-lived process.
import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { fileURLToPath } from "node:url";

/** Gives a test file `call(client, url, options)`, which resolves to {text, events, error}. */
export function usePython() {
  const python = process.env.REJOIN_PYTHON ?? fileURLToPath(new URL("../../.venv/bin/python", import.meta.url));
  if (!existsSync(python)) throw new Error(`${python} is missing: run ".ci/run venv" or set REJOIN_PYTHON`);
  const child = spawn(python, [fileURLToPath(new URL("python/clients.py", import.meta.url))], { stdio: ["pipe", "pipe", "inherit"] });
  after(() => child.stdin.end());
  const waiting = [];
  createInterface(child.stdout).on("line", (line) => {
    const { id, result } = JSON.parse(line);
    waiting[id].resolve(result);
  });
  child.on("exit", (code) => waiting.forEach(({ reject }) => reject(new Error(`Python exited with ${code}`))));
  return (client, url, options) => {
    const call = Promise.withResolvers();
    child.stdin.write(`${JSON.stringify({ id: waiting.push(call) - 1, client, url, ...options })}\n`);
    return call.promise;
  };
}
