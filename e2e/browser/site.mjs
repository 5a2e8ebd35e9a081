// A site with the React recipes of docs/clients.md as they are printed, but for the address.
import { readFileSync } from "node:fs";
import { build } from "esbuild";
import { startBackend } from "../support/backend.mjs";

const docs = readFileSync(new URL("../../docs/clients.md", import.meta.url), "utf8");

/** Serves /chat and /assistant, whose pages call the gateway at `url`. `options` are esbuild's. */
export async function startSite(url, options) {
  async function bundle(heading, page) {
    const [, recipe] = new RegExp(`^## ${heading}\n.*?\`\`\`js\n(.*?)\`\`\``, "ms").exec(docs);
    const contents = recipe.replaceAll("http://127.0.0.1:8788", url) + readFileSync(new URL(`page/${page}`, import.meta.url), "utf8");
    const { outputFiles } = await build({ stdin: { contents, resolveDir: import.meta.dirname }, bundle: true, format: "esm", write: false, logLevel: "error", ...options });
    return outputFiles[0].text;
  }
  const bundles = { "/chat.js": await bundle("AI SDK useChat", "use-chat.mjs"), "/assistant.js": await bundle("assistant-ui", "assistant-ui.mjs") };
  return startBackend(({ path, response }) => {
    const html = `<main></main><script type="module" src="${path.split("?")[0]}.js"></script>`;
    response.writeHead(200, { "content-type": bundles[path] ? "text/javascript; charset=utf-8" : "text/html" }).end(bundles[path] ?? html);
  });
}
