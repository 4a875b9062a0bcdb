// Signing in. A service without tokens treats everyone as its local operator.

import { Refusal, get, token } from "./api.js";
import { failure } from "./dialog.js";
import { h } from "./dom.js";
import { _, spliced } from "./language.js";
import { field, input, languageChooser, notice, translationNote } from "./parts.js";
import { redraw, setter, store } from "./store.js";

function ask(refusal) {
  token.forget();
  store.site?.close();
  const signIn = Object.assign(store.signIn ?? { token: "", lasting: false }, { refusal });
  setter(store, { me: null, site: null, sites: null, dialog: null, result: null, signIn })();
}

export const signOut = () => ask("");

token.onRefused = () =>
  ask(
    !token.read()
      ? ""
      : store.me
        ? _("Your token is no longer valid.")
        : _("That token is not known here."),
  );

export async function identify() {
  const me = await get("me");
  if (me.role === "ingest")
    ask(_("That token is for sending telemetry. The console needs a viewer's or an operator's."));
  else Object.assign(store, { me, signIn: null });
}

async function submit(form, onSignedIn) {
  if (!/^[!-~]+$/.test(form.token.trim())) return ask(_("That is not a token."));
  token.keep(form.token.trim(), form.lasting);
  try {
    await identify();
    if (store.me) onSignedIn();
  } catch (error) {
    if (!(error instanceof Refusal && error.status === 401)) ask(failure(error));
  }
  redraw();
}

export function signInPage(form, onSignedIn, onLanguage) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(form, onSignedIn);
  };
  return h(
    "main.sign-in",
    h(
      "form.panel",
      { onsubmit },
      h("header", h("h1", "Clearwell"), languageChooser(onLanguage)),
      field(
        _("Token"),
        input(form, "token", { type: "password", required: true, mounted: (node) => node.focus() }),
      ),
      h(
        "label.check",
        h("input", {
          type: "checkbox",
          checked: form.lasting,
          oninput: setter(form, ({ checked }) => ({ lasting: checked })),
        }),
        h(
          "span",
          _("Remember it on this screen"),
          h(
            "small",
            _(
              "For a wall screen, with a viewer's token. Otherwise it is forgotten when this tab closes.",
            ),
          ),
        ),
      ),
      h("div", { role: "alert" }, form.refusal && notice("alarm", form.refusal)),
      h("button.button.primary", { type: "submit" }, _("Sign in")),
      h(
        "p.soft.small",
        spliced(_("Whoever runs the service makes tokens with {command}."), {
          command: h("code", "clearwell token"),
        }),
      ),
      translationNote(),
    ),
  );
}
