// The one dialog on the page, and how it sends a command. A dialog is an object with a `title`,
// a `view(site, dialog)`, and the values of its own fields.

import { Refusal, post, sitePath } from "./api.js";
import { field, input } from "./controls.js";
import { h } from "./dom.js";
import { hindrance, mayAct } from "./health.js";
import { button, notice } from "./parts.js";
import { redraw, setter, store } from "./store.js";
import { sentence } from "./words.js";

const RESULT_MS = 15_000;
let opened = 0;

export function open(dialog) {
  store.dialog = Object.assign(dialog, { key: (opened += 1), note: "" });
  redraw();
}

export function close() {
  store.dialog?.node?.close(); // which gives the focus back
  store.dialog = null;
  redraw();
}

export function dialogView(site, dialog) {
  const mounted = (node) => (dialog.node = node).showModal();
  const onclose = () => store.dialog === dialog && close();
  const oninput = () => Object.assign(dialog, { unanswered: null, refusal: null });
  return h(
    "dialog",
    { key: dialog.key, class: dialog.kind, "aria-labelledby": "dialog-title", mounted, onclose },
    h(
      "header",
      h("h2", { id: "dialog-title" }, dialog.title),
      h("span.soft", site.brief.name),
      button("×", close, { class: "shut", "aria-label": "Close" }),
    ),
    h("div.content", { onbeforeinput: oninput, onchange: oninput }, dialog.view(site, dialog)),
  );
}

/**
 * The foot of a dialog: what will happen, and the buttons that make it so. An action has a `label`,
 * a `command`, the words for when it is `done`, and perhaps a `problem` that keeps it off.
 */
export function confirmation(site, dialog, effect, ...actions) {
  if (!mayAct()) return h("footer", h("div.buttons", button("Close", close)));
  const offered = actions
    .filter(Boolean)
    .map((action) => ({ ...action, hindrance: hindrance(site, action.needsTelemetry) }));
  const hindered = offered.find((action) => action.hindrance)?.hindrance;
  return h(
    "footer",
    effect && h("p.effect", effect),
    h(
      "div",
      { role: "alert" },
      dialog.refusal ? notice("alarm", dialog.refusal) : hindered && notice("warning", hindered),
    ),
    h(
      "div.buttons",
      offered.length > 0 &&
        field(
          "Note for the audit trail",
          input(dialog, "note", { maxlength: 200, placeholder: "optional" }),
        ),
      button(offered.length ? "Cancel" : "Close", close),
      offered.map((action, index) =>
        button(action.label, () => send(site, dialog, action), {
          key: action.command.action,
          class: index === offered.length - 1 && "primary",
          off: dialog.isBusy ? "Sending…" : action.hindrance || action.problem,
        }),
      ),
    ),
  );
}

async function send(site, dialog, { command, done, follow }) {
  // After no answer the very same command goes again, so that it cannot count twice.
  const isRepeat = dialog.unanswered?.action === command.action;
  const id = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const body = isRepeat
    ? dialog.unanswered
    : { ...command, id, ...(dialog.note && { note: dialog.note }) };
  Object.assign(dialog, { isBusy: true, refusal: null, unanswered: null });
  redraw();
  try {
    await post(sitePath(site.id, "/commands"), body);
    report("good", done);
    follow?.();
    if (store.dialog === dialog) close();
  } catch (error) {
    const isSure = error instanceof Refusal && error.status < 500;
    dialog.unanswered = isSure ? null : body;
    dialog.refusal = isSure
      ? `Refused: ${error.message}`
      : `${failure(error)} It may or may not have been taken. Sending it again does no harm.`;
    if (store.dialog !== dialog) report("alarm", dialog.refusal);
  }
  dialog.isBusy = false;
  redraw();
}

export const failure = (error) =>
  error instanceof Refusal ? sentence(error.message) : "The service did not answer.";

/** Says how an action ended. Bad news stays until it is dismissed. */
export function report(tone, words) {
  const result = (store.result = { tone, words });
  if (tone === "good")
    setTimeout(() => store.result === result && setter(store, { result: null })(), RESULT_MS);
  redraw();
}

export const resultView = (result) =>
  h(
    "div.result",
    { role: "status" },
    result &&
      h(
        "div",
        notice(result.tone, result.words),
        button("×", setter(store, { result: null }), { class: "shut", "aria-label": "Dismiss" }),
      ),
  );
