import type { FollowOptions } from "./types.js";

const INDEX_KEY = "rejoin.cursors";
const MAX_CURSORS = 200;

/** A stream's cursor in storage. Storage that is missing, forbidden or full only means that nothing is saved. */
export class SavedCursor {
  readonly #key: string;
  readonly #storage: FollowOptions["storage"];
  #listed = false;

  constructor(url: string, storage: FollowOptions["storage"]) {
    this.#key = `rejoin.cursor ${url}`;
    this.#storage = storage === undefined ? attempt(() => sessionStorage) : storage;
  }

  load(): string {
    return attempt(() => this.#storage?.getItem(this.#key)) ?? "";
  }

  save(cursor: string): void {
    const storage = this.#storage;
    if (!storage) return;
    try {
      if (!this.#listed) this.#list(storage);
      storage.setItem(this.#key, cursor);
    } catch {
      // A stale cursor would repeat events unannounced; none at all is a plain replay.
      attempt(() => storage.removeItem(this.#key));
    }
  }

  /** Marks this cursor as the newest, and forgets the oldest ones. */
  #list(storage: NonNullable<FollowOptions["storage"]>): void {
    const keys = (storage.getItem(INDEX_KEY) ?? "").split("\n").filter((key) => key !== "" && key !== this.#key);
    keys.push(this.#key);
    for (const old of keys.splice(0, Math.max(0, keys.length - MAX_CURSORS))) storage.removeItem(old);
    storage.setItem(INDEX_KEY, keys.join("\n"));
    this.#listed = true;
  }
}

function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
