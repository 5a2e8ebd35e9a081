// The least an app needs: find the thread's run, show it, offer to stop it.
import { Rejoin } from "./client/index.js";

const query = new URLSearchParams(location.search);
const rejoin = new Rejoin({ url: query.get("gateway") });
const thread = query.get("thread");

let run = await rejoin.latestRun(thread);
document.querySelector("button").onclick = () => rejoin.cancel(run.id);

const options = { from: query.get("from") ?? "start" };
const follower = query.has("wholeThread") ? rejoin.followThread(thread, options) : rejoin.follow(run.id, options);
for await (const update of follower) {
  if (update.type === "run") run = update.run;
  if (update.type !== "event") document.querySelector("#state").textContent = update.status ?? update.type;
  document.querySelector("#text").textContent = follower.events.map(({ data }) => data).join("");
}
