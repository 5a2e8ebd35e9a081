import type { Run, Timeline, TimelineEntry } from "../api.js";
import { type Child, h } from "../dom.js";
import { count, duration, moment, plural, sentence } from "../format.js";

/** A longer row of checkpoints is shown as one step. */
const MAX_CHECKPOINTS_IN_A_ROW = 3;

const WHY: Partial<Record<string, string>> = {
  producer_lost: "its producer was lost",
  backend_lost: "its backend was lost",
  producer_handover: "after a handover",
  backend_handover: "after a handover",
};

export function timelineView(run: Run, { entries, truncated }: Timeline, jumpTo: (id: string) => void): Child[] {
  const steps = fold(entries).map(({ entry, times }) => {
    const [title, detail] = describe(run, entry, times);
    const since = duration(Date.parse(entry.at) - Date.parse(run.created_at));
    return h(
      "li",
      { class: entry.kind === "end" ? run.status : entry.kind, "data-key": `${entry.kind} ${entry.id}` },
      h(
        "button",
        { type: "button", title: "Show among the events", click: () => jumpTo(entry.id) },
        h("strong", {}, title),
        h("time", { datetime: entry.at, title: moment(entry.at) }, entry.kind === "start" ? "" : `+${since}`),
        h("span", {}, detail),
      ),
    );
  });
  return [h("ol", { class: "timeline" }, ...steps), truncated && h("p", { class: "note" }, "This run has more steps than can be listed.")];
}

function fold(entries: TimelineEntry[]): { entry: TimelineEntry; times: number }[] {
  const groups: TimelineEntry[][] = [];
  for (const entry of entries) {
    const last = groups.at(-1);
    if (entry.kind === "checkpoint" && last?.[0]?.kind === "checkpoint") last.push(entry);
    else groups.push([entry]);
  }
  return groups.flatMap((group) =>
    group.length > MAX_CHECKPOINTS_IN_A_ROW
      ? group.slice(-1).map((entry) => ({ entry, times: group.length }))
      : group.map((entry) => ({ entry, times: 1 })),
  );
}

function describe(run: Run, entry: TimelineEntry, times: number): [title: string, detail: string] {
  const after = `after ${plural(entry.events, "event")}`;
  switch (entry.kind) {
    case "start":
      return ["Started", moment(entry.at)];
    case "attempt":
      return [`Attempt ${entry.attempt}`, [WHY[entry.reason ?? ""], entry.producer && `on ${entry.producer}`].filter(Boolean).join(", ") || after];
    case "checkpoint":
      return times > 1 ? [`${count(times)} checkpoints`, `the last ${after}`] : ["Checkpoint", after];
    case "rewind":
      return ["Rewind", Number(entry.to) > 0 ? `events after id ${entry.to ?? ""} are void` : "all earlier events are void"];
    case "handover":
      return ["Handed over", entry.reason === "backend_handover" ? "its backend was shutting down" : "its producer was draining"];
    case "end":
      return [sentence(run.status), run.reason ? `${run.reason}, ${after}` : after];
  }
}
