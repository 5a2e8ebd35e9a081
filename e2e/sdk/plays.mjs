// What a backend may do with a request, in the bytes of any script.
import { setTimeout as sleep } from "node:timers/promises";
import { scripts } from "./scripts.mjs";

/** Several heartbeats. A busy machine may send fewer, which tests less but changes no result. */
const PAUSE_MS = 350;
export const WHOLE = "Hello 北京";

async function begin(request, script) {
  await request.head({ "content-type": script.type, ...script.headers }).write(script.begin + script.say("Hel"));
  await sleep(PAUSE_MS);
}
const whole = (request, script) => begin(request, script).then(() => request.end(script.say("lo 北京") + script.finish));
const refused = (request, script) => request.head({ "content-type": "application/json" }, 429).end(JSON.stringify(script.refusal));
const late = (play) => (request, script) => sleep(PAUSE_MS).then(() => play(request, script));

/** What the backend does, and the status that the run must end with. */
export const plays = {
  whole: [whole, "completed"],
  slow: [late(whole), "completed"],
  refused: [refused, "failed backend_error"],
  "refused late": [late(refused), "failed backend_error"],
  failed: [
    (request, script) => (script.fail ? begin(request, script).then(() => request.end(script.fail)) : request.head({ "content-type": script.type }).end(script.failAtOnce)),
    "failed backend_error",
  ],
  empty: [(request, script) => request.head({ "content-type": script.type, ...script.headers }).end(), "failed truncated"],
  "ended short": [(request, script) => begin(request, script).then(() => request.end()), "failed truncated"],
  cut: [(request, script) => begin(request, script).then(() => request.destroy()), "failed truncated"],
  held: [begin],
  silent: [() => {}],
};

/** A backend's handler for paths of the form /ANY/SCRIPT/PLAY/…. */
export function perform(request) {
  const [, , script, play] = request.path.split("/").map(decodeURIComponent);
  return plays[play][0](request, scripts[script](request.json));
}
