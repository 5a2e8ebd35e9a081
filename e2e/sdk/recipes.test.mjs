// Runs the recipes of docs/clients.md as they are printed, but for the address.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { after, before, test } from "node:test";
import { promisify } from "node:util";
import { startBackend } from "../support/backend.mjs";
import { startRejoin } from "../support/processes.mjs";
import { scripts } from "./scripts.mjs";
import * as speakers from "./speakers.mjs";

const page = readFileSync(new URL("../../docs/clients.md", import.meta.url), "utf8");
let backend, rejoin;

before(async () => {
  backend = await startBackend((call) => {
    if (call.path === "/agent") {
      const script = scripts.agUI(call.json);
      return call.end(script.begin + script.say("Hello") + script.finish);
    }
    const speaker = { "/v1/chat/completions": speakers.openAIChat, "/v1/messages": speakers.anthropic }[call.path](call);
    speaker.say("Hello");
    speaker.finish();
  });
  rejoin = await startRejoin("serve", ["--demo", "--backend", `openai=${backend.url}/v1`, "--backend", `anthropic=${backend.url}`, "--backend", `agent=${backend.url}/agent`]);
});
after(() => Promise.all([rejoin?.stop(), backend.stop()]));

async function run(heading) {
  const [, recipe] = new RegExp(`^## ${heading}\n.*?\`\`\`js\n(.*?)\`\`\``, "ms").exec(page);
  const code = recipe.replaceAll("http://127.0.0.1:8788", rejoin.url);
  const options = { cwd: import.meta.dirname, env: { OPENAI_API_KEY: "key", ANTHROPIC_API_KEY: "key" } };
  return (await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", code], options)).stdout;
}

for (const heading of ["OpenAI", "Anthropic", "AG-UI and TanStack AI"]) {
  test(`${heading}: run twice, it prints the answer twice for one backend call`, async () => {
    const calls = backend.calls.length;
    assert.deepEqual([await run(heading), await run(heading)], ["Hello", "Hello"]);
    assert.equal(backend.calls.length, calls + 1);
  });
}

test("EventSource: it prints the demo's words and the status, then exits", async () => {
  assert.match(await run("EventSource"), /^(\w+ \n){5}completed\n$/);
});
