import { useChat } from "@ai-sdk/react";
import { DefaultChatTransport, generateId, type UIMessage } from "ai";
import { useEffect } from "react";
import { createRoot } from "react-dom/client";
import { Rejoin, resumableFetch } from "rejoin-client";

const { gateway } = (await (await fetch("config.json")).json()) as { gateway: string };
const rejoin = new Rejoin({ url: gateway });

// A real app keeps the conversation in its database. rejoin holds the answer that is on its way.
const saved = JSON.parse(sessionStorage.getItem("chat") ?? "null") as { id: string; messages: UIMessage[] } | null;
const chat = saved ?? { id: generateId(), messages: [] };

/** A run is named after the question it answers, so a reloaded page knows which run to ask for. */
function runId(messages: UIMessage[]): string {
  return messages.findLast(({ role }) => role === "user")?.id ?? "";
}

const transport = new DefaultChatTransport({
  api: `${gateway}/api/chat`,
  fetch: resumableFetch({ url: gateway }),
  prepareSendMessagesRequest: ({ id, messages }) => ({ body: { id, messages }, headers: { "Rejoin-Run-Id": runId(messages) } }),
  // The default, /api/chat/{id}/stream, finds only a live run. This also finds one that ended while we were away.
  prepareReconnectToStreamRequest: () => ({ api: `${gateway}/v1/runs/${runId(chat.messages)}/stream?compact=true` }),
});

function Chat() {
  const { messages, sendMessage, status, error } = useChat({ ...chat, transport, resume: chat.messages.at(-1)?.role === "user" });
  const busy = status === "submitted" || status === "streaming";

  useEffect(() => {
    // Half an answer is not saved: after a reload it is replayed from its start.
    const whole = status !== "ready" && messages.at(-1)?.role === "assistant" ? messages.slice(0, -1) : messages;
    sessionStorage.setItem("chat", JSON.stringify({ id: chat.id, messages: whole }));
  }, [messages, status]);

  const send = (form: FormData) => void sendMessage({ text: form.get("question") as string });
  // useChat's own stop() would only close the connection, and the run would go on.
  const stop = () => void rejoin.cancel(runId(messages)).catch(reportError);

  return (
    <>
      <h1>A chat that survives a reload</h1>
      {messages.length === 0 && <p>Ask anything, then reload the page while the answer is coming.</p>}
      {messages.map(({ id, role, parts }) => (
        <p key={id} className={role}>
          {parts.map((part) => (part.type === "text" ? part.text : "")).join("")}
        </p>
      ))}
      {error && <p role="alert">{error.message}</p>}
      <form action={send}>
        <input name="question" aria-label="Question" placeholder="Ask something" autoComplete="off" required autoFocus />
        <button disabled={busy}>Send</button>
        {busy && (
          <button type="button" onClick={stop}>
            Stop
          </button>
        )}
      </form>
    </>
  );
}

createRoot(document.querySelector("main") as HTMLElement).render(<Chat />);
