export type Child = Node | string | false | null | undefined;
type Props = Record<string, string | number | boolean | undefined | ((event: never) => void)>;

/**
 * Makes an element. A string child is always a text node, which is what keeps markup in a run inert.
 * Functions in `props` are listeners, and everything else is an attribute.
 */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  props: Props = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(props)) {
    if (typeof value === "function") element.addEventListener(name, value as EventListener);
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

export function fill(parent: Element, ...children: Child[]): void {
  parent.replaceChildren(...children.filter((child): child is Node | string => Boolean(child)));
}

/**
 * Makes `parent`'s children look like `fresh`, touching only what differs, so that a refresh keeps focus, selection
 * and hover. A kept element keeps its old listeners: give one whose listeners may differ a `data-key`.
 */
export function patch(parent: Element, ...fresh: Child[]): void {
  const keyOf = (node: Node | null) => (node instanceof HTMLElement ? node.dataset.key : undefined);
  const keyed = new Map([...parent.children].map((child) => [keyOf(child), child]));
  const wanted = [...h("div", {}, ...fresh).childNodes];
  const wantedKeys = new Set(wanted.map(keyOf));
  for (const [key, child] of keyed) if (key !== undefined && !wantedKeys.has(key)) child.remove();

  let next = parent.firstChild;
  for (const node of wanted) {
    const key = keyOf(node);
    const old = key === undefined ? (keyOf(next) === undefined ? next : null) : keyed.get(key);
    const kept = old?.nodeName === node.nodeName ? update(old, node) : node;
    if (kept === next) next = next.nextSibling;
    else parent.insertBefore(kept, next);
  }
  while (next) {
    const extra = next;
    next = next.nextSibling;
    extra.remove();
  }
}

function update(old: ChildNode, fresh: ChildNode): ChildNode {
  if (old instanceof Element && fresh instanceof Element) {
    for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    patch(old, ...fresh.childNodes);
  } else if (old.nodeValue !== fresh.nodeValue) {
    old.nodeValue = fresh.nodeValue;
  }
  return old;
}

/** Returns a function that asks for `draw` to run once, before the next paint. */
export function oncePerFrame(draw: () => void): () => void {
  let asked = false;
  return () => {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      draw();
    });
  };
}

/** Binds single-key shortcuts until `signal` aborts. They are off while typing or in a dialog. */
export function shortcuts(signal: AbortSignal, keys: Record<string, () => void>): void {
  const listener = (event: KeyboardEvent) => {
    const busy = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
    const action = Object.hasOwn(keys, event.key) ? keys[event.key] : undefined;
    if (!action || busy || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
  addEventListener("keydown", listener, { signal });
}

/** A value in web storage, which falls back to memory where storage is forbidden. */
export function stored(area: "localStorage" | "sessionStorage", key: string): { value: string } {
  let value = "";
  try {
    value = window[area].getItem(key) ?? "";
  } catch {
    // Memory will do.
  }
  return {
    get value() {
      return value;
    },
    set value(next) {
      value = next;
      try {
        if (next) window[area].setItem(key, next);
        else window[area].removeItem(key);
      } catch {
        // Memory will do.
      }
    },
  };
}
