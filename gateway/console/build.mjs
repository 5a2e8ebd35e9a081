// Bundles src into static, which is committed so that Go alone builds the binary.
// With --check it writes nothing, and fails if what is committed is stale.
import { readFileSync } from "node:fs";
import { relative } from "node:path";
import { build } from "esbuild";

const check = process.argv.includes("--check");
const notice = "/* Code generated from gateway/console/src by `npm run build`. DO NOT EDIT. */";

const { outputFiles = [] } = await build({
  absWorkingDir: import.meta.dirname,
  entryPoints: [
    { in: "src/main.ts", out: "console" },
    { in: "src/styles/main.css", out: "console" },
  ],
  outdir: "static",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  banner: { js: notice, css: notice },
  write: !check,
});

for (const { path, contents } of outputFiles) {
  if (readFileSync(path).equals(contents)) continue;
  console.error(`${relative(".", path)} is stale: run "npm run build" and commit the result`);
  process.exitCode = 1;
}
