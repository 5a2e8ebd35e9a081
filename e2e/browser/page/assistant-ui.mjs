// A page on the assistant-ui recipe, whose text the test puts before this.
/* global useDurableRuntime */
import { AssistantRuntimeProvider, useAuiState } from "@assistant-ui/react";
import { createElement as h, useState } from "react";
import { createRoot } from "react-dom/client";

const converter = (state, { isSending }) => ({ messages: [], state, isRunning: isSending });

function Answer({ error }) {
  const busy = useAuiState(({ thread }) => thread.isRunning);
  return [h("p", { key: 1 }, useAuiState(({ thread }) => thread.state?.text)), h("p", { key: 2 }, error?.message ?? (busy ? "busy" : "idle"))];
}

function Page() {
  const [error, onError] = useState();
  const threadId = new URLSearchParams(location.search).get("thread");
  const runtime = useDurableRuntime(threadId, { initialState: { text: "" }, converter, protocol: "assistant-transport", onError });
  return h(AssistantRuntimeProvider, { runtime },
    h(Answer, { error }),
    h("button", { onClick: () => runtime.thread.append("Hi") }, "Send"),
    h("button", { onClick: () => runtime.thread.cancelRun() }, "Stop"),
  );
}

createRoot(document.querySelector("main")).render(h(Page));
