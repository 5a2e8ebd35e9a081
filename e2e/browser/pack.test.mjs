import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { startRejoin, tempDir } from "../support/processes.mjs";

const PROGRAM = `
import { Rejoin, RejoinError, resumableFetch, type Run, type Update } from "rejoin-client";

const rejoin = new Rejoin({ url: GATEWAY });
const run: Run = await rejoin.start({ backend: "demo", body: { tokens: 3, delay_ms: 0 } });
const follower = rejoin.follow(run.id);
let last: Update | undefined;
for await (last of follower);
const fetchAgain: typeof fetch = resumableFetch({ url: GATEWAY });
const raw = await (await fetchAgain(GATEWAY + "/v1/runs/" + run.id + "/stream")).text();
const missing = await rejoin.get("missing").catch((error: unknown) => error instanceof RejoinError && error.status);
console.log(last?.type === "end" && last.status, follower.events.length, raw.match(/^data:/gm)?.length, missing);

// @ts-expect-error The types are real ones, not any.
void (() => rejoin.follow(run.id, { from: "the middle" }));
`;

test("the packed client installs in an empty project, type-checks and runs", async (t) => {
  const gateway = await startRejoin("serve", ["--demo"]);
  t.after(() => gateway.stop());
  const project = tempDir();
  // npm's variables would point the inner npm back at this workspace.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^npm_/i.test(name)));
  const run = async (command, args, cwd = project) => {
    const failed = (error) => assert.fail(`${error.message}\n${error.stdout}`);
    return (await promisify(execFile)(command, args, { cwd, env }).catch(failed)).stdout;
  };

  await run("npm", ["pack", "--pack-destination", project], fileURLToPath(new URL("../../client", import.meta.url)));
  const [tarball] = readdirSync(project);
  writeFileSync(join(project, "package.json"), '{"type":"module"}');
  await run("npm", ["install", "--offline", "--no-audit", `./${tarball}`]);
  assert.deepEqual(readdirSync(join(project, "node_modules")).filter((name) => !name.startsWith(".")), ["rejoin-client"]);

  writeFileSync(join(project, "main.ts"), `const GATEWAY = "${gateway.url}";\n${PROGRAM}`);
  const tsc = fileURLToPath(import.meta.resolve("typescript/bin/tsc"));
  await run(process.execPath, [tsc, "--strict", "--module", "nodenext", "--target", "es2022", "main.ts"]);
  assert.equal(await run(process.execPath, ["main.js"]), "completed 3 3 404\n");
});
