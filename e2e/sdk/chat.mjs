import * as ai from "ai";

/** The class behind `useChat` in one version of the AI SDK, with plain state in place of React's. */
export const chatOn = ({ AbstractChat, DefaultChatTransport }) => class extends AbstractChat {
  constructor(gatewayUrl, id, options = {}) {
    const state = {
      status: "ready",
      messages: [],
      pushMessage: (message) => state.messages.push(message),
      popMessage: () => state.messages.pop(),
      replaceMessage: (index, message) => (state.messages[index] = message),
      snapshot: (value) => structuredClone(value),
    };
    super({ id, state, transport: new DefaultChatTransport({ api: `${gatewayUrl}/api/chat`, ...options }) });
  }

  /** All that the assistant has said, as a page would show it. */
  get answer() {
    const parts = this.messages.filter((message) => message.role === "assistant").flatMap((message) => message.parts);
    return parts.map((part) => part.text ?? "").join("");
  }
};

export const Chat = chatOn(ai);
