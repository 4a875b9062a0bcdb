// The one dialog on the page, and how it sends a command. A dialog is an object with a `title`,
// a `view(site, dialog)`, and the values of its own fields.

import { Refusal, post, sitePath } from "./api.js";
import { h } from "./dom.js";
import { blockedReason, mayAct } from "./health.js";
import { _ } from "./language.js";
import { button, field, input, notice } from "./parts.js";
import { previewView, previewWarning, stopPreview } from "./preview.js";
import { redraw, setter, store } from "./store.js";
import { sentence } from "./words.js";

const RESULT_MS = 15_000;
let opened = 0;

export function open(dialog) {
  store.dialog = Object.assign(dialog, { key: (opened += 1), note: "" });
  redraw();
}

export function close() {
  if (store.dialog) stopPreview(store.dialog);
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
      button("×", close, { class: "close", "aria-label": _("Close") }),
    ),
    h("div.content", { onbeforeinput: oninput, onchange: oninput }, dialog.view(site, dialog)),
  );
}

/**
 * The footer of a dialog: what will happen, and the buttons. An action has a `label`, a `command`,
 * a message for when it is `done`, and perhaps a `problem` that disables it. If it `hasPreview`,
 * what would follow it is shown above the footer.
 */
export function confirmation(site, dialog, effect, ...actions) {
  if (!mayAct()) return h("footer", h("div.buttons", button(_("Close"), close)));
  const offered = actions
    .filter(Boolean)
    .map((action) => ({ ...action, blockedReason: blockedReason(site, action.needsTelemetry) }));
  const blocked = offered.find((action) => action.blockedReason)?.blockedReason;
  const tried = offered.find((action) => action.hasPreview && !action.problem);
  const preview = previewView(site, dialog, tried?.command);
  const footer = h(
    "footer",
    previewWarning(dialog),
    effect && h("p.effect", effect),
    h(
      "div",
      { role: "alert" },
      dialog.refusal ? notice("alarm", dialog.refusal) : blocked && notice("warning", blocked),
    ),
    h(
      "div.buttons",
      offered.length > 0 &&
        field(
          _("Note for the audit trail"),
          input(dialog, "note", { maxlength: 200, placeholder: _("optional") }),
        ),
      button(offered.length ? _("Cancel") : _("Close"), close),
      offered.map((action, index) =>
        button(action.label, () => send(site, dialog, action), {
          key: action.command.action,
          class: index === offered.length - 1 && "primary",
          off: dialog.isBusy ? _("Sending…") : action.blockedReason || action.problem,
        }),
      ),
    ),
  );
  return [preview, footer];
}

async function send(site, dialog, { command, done, follow }) {
  // If there was no answer, the command is repeated with the same id, so it cannot count twice.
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
      ? _("Refused: {reason}", { reason: error.message })
      : `${failure(error)} ${_("The command may not have arrived. It is safe to send it again.")}`;
    if (store.dialog !== dialog) report("alarm", dialog.refusal);
  }
  dialog.isBusy = false;
  redraw();
}

export const failure = (error) =>
  error instanceof Refusal ? sentence(error.message) : _("The service did not answer.");

/** Says how an action ended. An error stays until it is dismissed. */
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
        button("×", setter(store, { result: null }), {
          class: "close",
          "aria-label": _("Dismiss"),
        }),
      ),
  );
