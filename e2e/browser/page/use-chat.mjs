// A page on the useChat recipe, whose text the test puts before this.
/* global useDurableChat */
import { createElement as h, useEffect } from "react";
import { createRoot } from "react-dom/client";

const query = new URLSearchParams(location.search);
// The app's own store, which holds what its route was sent and so lacks an answer that is under way.
const stored = JSON.parse(sessionStorage.getItem("messages") ?? "[]");
const wantsMore = ({ messages }) => messages.at(-1).parts.some((part) => part.type === "tool-t");

function Page() {
  const chat = useDurableChat(query.get("thread"), { messages: stored, sendAutomaticallyWhen: query.has("automatic") ? wantsMore : undefined });
  const { messages, status, error } = chat;
  useEffect(() => {
    if (messages.at(-1)?.role === "user") sessionStorage.setItem("messages", JSON.stringify(messages));
  }, [messages]);
  const parts = messages.filter(({ role }) => role === "assistant").flatMap((message) => message.parts);
  return [
    h("p", { key: 1 }, parts.map((part) => part.text ?? "").join("")),
    h("p", { key: 2 }, error?.message ?? (status === "ready" ? "idle" : "busy")),
    h("button", { key: 3, onClick: () => chat.sendMessage({ text: query.get("text") ?? "Hi" }) }, "Send"),
    h("button", { key: 4, onClick: chat.stop }, "Stop"),
  ];
}

createRoot(document.querySelector("main")).render(h(Page));
