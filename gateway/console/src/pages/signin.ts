import { Api, RejoinError } from "../api.js";
import { h } from "../dom.js";
import { messageOf } from "../format.js";
import { setTitle } from "../page.js";

export function signInPage(notice: string, signIn: (key: string) => void): HTMLElement {
  setTitle("Sign in");
  const input = h("input", { id: "key", type: "password", required: true, autocomplete: "current-password", "aria-describedby": "problem" });
  const problem = h("p", { id: "problem", class: "problem", role: "alert" }, notice);
  const check = async () => {
    const key = input.value.trim();
    problem.textContent = "";
    try {
      await new Api(key).list(new URLSearchParams({ limit: "1" }));
      signIn(key);
    } catch (error) {
      const refused = error instanceof RejoinError && error.status === 401;
      problem.textContent = refused ? "The gateway does not accept that key. Leave out any TENANT: in front of it." : messageOf(error);
      input.ariaInvalid = "true";
      input.select();
    }
  };
  const submit = (event: Event) => {
    event.preventDefault();
    void check();
  };
  return h(
    "form",
    { class: "card signin", submit },
    h("h1", {}, "Sign in"),
    h("p", {}, "Use a key given to ", h("code", {}, "--api-key"), " or ", h("code", {}, "--operator-key"), ", or a JWT. It is kept in this tab only."),
    h("label", { for: "key" }, "API key"),
    input,
    problem,
    h("button", { class: "button primary" }, "Sign in"),
  );
}
