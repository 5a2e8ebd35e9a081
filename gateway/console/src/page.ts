import type { Api, Info } from "./api.js";

/** What a page is given. Everything it starts must end with `signal`. */
export interface Context {
  api: Api;
  info: Info;
  query: URLSearchParams;
  signal: AbortSignal;
}

/** The tenant that an operator is looking at. Links keep it. */
export function currentTenant(): string | null {
  return new URLSearchParams(location.hash.split("?")[1]).get("tenant");
}

type Query = Record<string, string | null | undefined>;

function link(path: string, given: Query): string {
  const pairs = Object.entries({ ...given, tenant: given.tenant ?? currentTenant() });
  const query = new URLSearchParams(pairs.filter((pair): pair is [string, string] => Boolean(pair[1])));
  return query.size > 0 ? `${path}?${query.toString()}` : path;
}

export function runLink(id: string, query: Query = {}): string {
  return link(`#/runs/${encodeURIComponent(id)}`, query);
}

export function runsLink(filters: Query): string {
  return link("#/runs", filters);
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
