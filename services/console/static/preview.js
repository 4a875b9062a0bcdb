// What would follow a command. It is asked for while the dialog is filled in, and it never holds
// up the command, since an operator may have no time to wait.

import { Refusal, post, sitePath } from "./api.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { blockedReason } from "./health.js";
import { N_, _ } from "./language.js";
import { empty, notice, sign } from "./parts.js";
import { redraw, store } from "./store.js";
import { isPlanInControl } from "./upcoming.js";
import { money, nameOf, sentence, span, volume } from "./words.js";

const TYPING_MS = 700;
const TIMEOUT_MS = 180_000;
const MAX_LINES = 6;

const CONTROL = {
  orders: N_("The new plan is ordered at once."),
  advice: N_("The new plan is only advice."),
  local: N_("Local control runs the site."),
  running_until_approved: N_("The new plan needs approval. Until then, the running plan goes on."),
  local_until_approved: N_("Local control runs the site until a new plan is approved."),
};

export function stopPreview(dialog) {
  clearTimeout(dialog.preview?.timer);
  dialog.preview?.stopper.abort();
  dialog.preview = null;
}

/** The preview of a dialog's command. With no command, there is none. */
export function previewView(site, dialog, command) {
  const blocked = command && blockedReason(site, true);
  if (!command || blocked) stopPreview(dialog);
  if (!command) return null;
  const { answer, fault } = blocked ? { fault: blocked } : asked(site, dialog, command);
  return h(
    "section.preview",
    { "aria-label": _("What will follow"), "aria-live": "polite" },
    h("h3", _("What will follow")),
    fault && notice("warning", _("There is no preview."), " ", fault),
    answer?.refusal &&
      notice("alarm", _("This would be refused: {reason}.", { reason: answer.refusal })),
    answer?.consequences && consequences(site, command, answer.consequences),
    !fault && !answer && empty(_("Simulating… You need not wait for it.")),
  );
}

/** The worst of it, for the footer. On a small screen the preview itself is out of sight. */
export function previewWarning(dialog) {
  const found = dialog.preview?.answer?.consequences;
  if (!found) return null;
  const words =
    (found.short_zones.length + found.low_pressure.length > 0 && _("Customers will go short.")) ||
    (found.empty_tanks.length > 0 && _("A tank will run empty.")) ||
    (found.drops_running_plan && _("The site will go to local control."));
  return words && h("p.foreseen", sign("warning"), " ", words);
}

function asked(site, dialog, command) {
  // An end that is some hours from now moves with the clock, but is still the same question.
  const key = JSON.stringify([{ ...command, until: dialog.lasts }, dialog.until]);
  if (dialog.preview?.key === key) return dialog.preview;
  stopPreview(dialog);
  const preview = (dialog.preview = { key, stopper: new AbortController() });
  preview.timer = setTimeout(async () => {
    if (store.dialog !== dialog) return;
    try {
      const path = sitePath(site.id, "/preview");
      preview.answer = await post(path, command, TIMEOUT_MS, preview.stopper.signal);
    } catch (error) {
      preview.fault =
        error instanceof Refusal ? sentence(error.message) : _("The service did not answer.");
    }
    redraw();
  }, TYPING_MS);
  return preview;
}

function consequences(site, command, found) {
  const when = (time) => site.zone.when(seconds(time), site.now);
  const lines = (tone, items, words) => {
    const all = items.map((each) => notice(tone, words(each)));
    const rest = all.slice(MAX_LINES);
    return [
      all.slice(0, MAX_LINES),
      rest.length > 0 &&
        h("details", h("summary", _("{count} more", { count: rest.length })), rest),
    ];
  };
  const { short_zones, low_pressure, empty_tanks, below_reserve, broken } = found;
  const isSound = ![short_zones, low_pressure, empty_tanks, below_reserve, broken].flat().length;
  const [hours, ends] = [span(found.horizon_s), seconds(found.start) + found.horizon_s];
  const isUnseen = command.from && seconds(command.from) >= ends;
  return [
    found.drops_running_plan && notice("warning", h("b", _("The running plan is dropped."))),
    lines(site.outline.rations ? "note" : "alarm", short_zones, ({ asset, time, short_m3: m3 }) =>
      _("Zone {asset} is short of water from {time}, by {volume}.", {
        asset: nameOf(asset),
        time: when(time),
        volume: volume(m3),
      }),
    ),
    lines("alarm", empty_tanks, ({ asset, time }) =>
      _("Tank {asset} is empty at {time}.", { asset: nameOf(asset), time: when(time) }),
    ),
    lines("alarm", low_pressure, ({ asset, time }) =>
      _("Customers at node {asset} lack pressure from {time}.", {
        asset: nameOf(asset),
        time: when(time),
      }),
    ),
    lines("warning", below_reserve, ({ asset, time }) =>
      _("Tank {asset} is below its reserve from {time}.", {
        asset: nameOf(asset),
        time: when(time),
      }),
    ),
    lines("warning", broken, (words) => sentence(words, site.names)),
    isUnseen
      ? notice(
          "warning",
          _("It begins after these {hours}, so its effect is not shown.", { hours }),
        )
      : isSound &&
        notice("good", _("No tank empties and no limit is broken in the next {hours}.", { hours })),
    found.control === "local" && !command.mode && notice("warning", sentence(found.cause)),
    h("p", costWords(site, found, hours), " ", _(CONTROL[found.control])),
  ];
}

function costWords(site, { cost, currency }, hours) {
  const [amount, { plan }] = [money(cost, currency), site];
  if (!plan || !isPlanInControl(site))
    return _("The next {hours} cost {amount}.", { hours, amount });
  const [running, its] = [money(plan.cost, plan.currency), span(plan.horizon_s)];
  return _("The next {hours} cost {amount}. The running plan costs {running} for its {its}.", {
    hours,
    amount,
    running,
    its,
  });
}
