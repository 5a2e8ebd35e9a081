import type { Api, Info } from "./api.js";

/** What a page is given. Everything it starts must end with `signal`. */
export interface Context {
  api: Api;
  info: Info;
  query: URLSearchParams;
  signal: AbortSignal;
}

export function runLink(id: string): string {
  return `#/runs/${encodeURIComponent(id)}`;
}

export function runsLink(filters: Record<string, string | null>): string {
  const query = new URLSearchParams(Object.entries(filters).filter((pair): pair is [string, string] => Boolean(pair[1])));
  return query.size > 0 ? `#/runs?${query.toString()}` : "#/runs";
}

export function setTitle(title: string): void {
  document.title = `${title} · rejoin`;
}

/**
 * Runs `task` now and again after each pause, one at a time and only while the tab is shown, until it returns false.
 * The result runs it again at once.
 */
export function poll(
  signal: AbortSignal,
  pauseMs: number,
  task: () => Promise<unknown>,
  onError: (error: unknown) => void,
): () => void {
  let timer: number | undefined;
  let running = Promise.resolve();
  let queued = false;
  const run = async () => {
    queued = false;
    clearTimeout(timer);
    try {
      if (signal.aborted || (await task()) === false) return;
    } catch (error) {
      if (!signal.aborted) onError(error);
    }
    timer = setTimeout(whenShown, pauseMs);
  };
  const now = () => {
    if (!queued) running = running.then(run);
    queued = true;
  };
  const whenShown = () => {
    if (!document.hidden) now();
  };
  document.addEventListener("visibilitychange", whenShown, { signal });
  now();
  return now;
}
