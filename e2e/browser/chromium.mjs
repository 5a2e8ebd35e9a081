import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before } from "node:test";
import { chromium } from "playwright-core";
import { until } from "../support/processes.mjs";

const QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync"];

/** Starts the Chromium named by $CHROMIUM, or the one on the PATH. */
export function launch() {
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) => [join(folder, "chromium"), join(folder, "chromium-browser")]);
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  if (!executablePath) throw new Error("these tests need Chromium: put it on the PATH or set CHROMIUM");
  return chromium.launch({ executablePath, args: QUIET });
}

/** Gives a test file `open(t, url)`: a page in a fresh profile, which fails the test if it throws or breaks its CSP. */
export function useChromium() {
  let browser;
  before(async () => (browser = await launch()));
  after(() => browser?.close());
  return async (t, url, options) => {
    const context = await browser.newContext(options);
    const problems = [];
    context.on("weberror", (error) => problems.push(error.error().stack));
    context.on("console", (message) => /Content.Security.Policy|Trusted/.test(message.text()) && problems.push(message.text()));
    t.after(async () => {
      await context.close();
      assert.deepEqual(problems, []);
    });
    const page = await context.newPage();
    await page.goto(url);
    return page;
  };
}

/** Waits until the texts of the elements that match `selector` are exactly `expected`. */
export async function shows(page, selector, ...expected) {
  let texts;
  const same = async () => JSON.stringify((texts = await page.locator(selector).allTextContents())) === JSON.stringify(expected);
  await until(same).catch(() => assert.deepEqual(texts, expected, `${selector} shows ${JSON.stringify(texts)}`));
}
