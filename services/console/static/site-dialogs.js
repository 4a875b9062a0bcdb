// The dialogs for the whole site: mode, re-plan, approval and what-if.

import { get, post, sitePath } from "./api.js";
import {
  NO_END,
  levelField,
  readForce,
  readReserve,
  reserveText,
  runningField,
} from "./asset-dialogs.js";
import { comparison } from "./comparison.js";
import { close, confirmation, failure, report } from "./dialog.js";
import { h } from "./dom.js";
import { blockedReason } from "./health.js";
import { N_, _ } from "./language.js";
import { button, choices, empty, field, group, input, notice, select } from "./parts.js";
import { redraw, setter } from "./store.js";
import { untilFields, untilValues } from "./time-fields.js";
import { isPlanInControl } from "./upcoming.js";
import { FORCED, MODES, exactly, nameOf, sentence } from "./words.js";

const WATCH_S = 120;
const EFFECTS = {
  advisory: N_("Orders stop, and the site returns to local control."),
  "approve-first": N_("The running plan ends. Each new plan waits for an operator's approval."),
  automatic: N_("Every new plan goes to the plant as orders, without approval."),
};

export const modeDialog = (site) => ({
  title: _("Change the mode"),
  view: modeView,
  mode: site.control.mode,
});

function modeView(site, dialog) {
  const highest = Object.keys(MODES).indexOf(site.control.highest_mode);
  const options = Object.entries(MODES).map(([value, { name, means }], rank) => ({
    value,
    words: _(name),
    means: rank > highest ? _("The site's file does not allow it.") : _(means),
    disabled: rank > highest,
  }));
  const { mode } = dialog;
  const problem = mode === site.control.mode ? _("That is the mode now.") : "";
  return [
    choices(dialog, "mode", _("Mode"), options),
    mode === "advisory" &&
      !problem &&
      site.control.outages.length > 0 &&
      notice("warning", _("Orders will no longer stop the assets that are out of service.")),
    confirmation(site, dialog, problem || _(EFFECTS[mode]), {
      label: _("Change mode"),
      command: { action: "mode", mode },
      hasPreview: true,
      problem,
      done: _("The mode is now {mode}.", { mode: _(MODES[mode].name).toLowerCase() }),
    }),
  ];
}

export const replanDialog = () => ({
  title: _("Re-plan now"),
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      `${_("A new plan is made from the present levels.")} ${_(MODES[site.control.mode].means)}`,
      {
        label: _("Re-plan"),
        command: { action: "replan" },
        needsTelemetry: true,
        done: _("A new plan is requested."),
      },
    ),
});

/** It keeps the plan that it first showed, so that nobody approves one they have not seen. */
export function approvalDialog(site) {
  const dialog = { title: _("Review the proposed plan"), kind: "wide", view: approvalView };
  load(site, dialog);
  return dialog;
}

async function load(site, dialog) {
  Object.assign(dialog, { plan: null, why: null, fault: "", refusal: null, unanswered: null });
  redraw();
  try {
    const reasons = get(sitePath(site.id, "/why?plan=proposal")).catch(() => null);
    const [plan, why] = await Promise.all([get(sitePath(site.id, "/proposal")), reasons]);
    Object.assign(dialog, { plan, why: why?.plan === plan.id ? why : null, seen: site.now });
  } catch (error) {
    dialog.fault = failure(error);
  }
  redraw();
}

function approvalView(site, dialog) {
  const { plan, why, fault } = dialog;
  const waiting = site.control.proposal;
  const again = waiting && button(_("Show the newer plan"), () => load(site, dialog));
  if (!plan)
    return [
      fault ? h("div.offer", notice("warning", fault), again) : empty(_("Fetching the plan…")),
      confirmation(site, dialog, ""),
    ];
  const gone = waiting
    ? _("A newer plan has superseded this one.")
    : _("This plan no longer waits for approval.");
  const problem = waiting?.id === plan.id || dialog.isBusy ? "" : gone;
  const said = (lines = []) => lines.map((words) => sentence(words, site.names));
  const reasons = [
    why && h("p", why.summary),
    group(_("What triggered it"), said(why?.trigger ?? [plan.cause])),
    group(_("What it changes"), said(why?.changes)),
  ];
  const decide = (action) => ({ command: { action, plan: plan.id }, problem });
  const effect = isPlanInControl(site)
    ? _(
        "Approving sends this plan to the plant as orders. Rejecting leaves the running plan in force.",
      )
    : _(
        "Approving sends this plan to the plant as orders. Rejecting leaves the site under local control.",
      );
  return [
    h("div", { role: "alert" }, problem && h("div.offer", notice("warning", problem), again)),
    comparison(site, plan, _("Proposed"), dialog.seen, reasons),
    confirmation(
      site,
      dialog,
      problem || effect,
      { ...decide("reject"), label: _("Reject"), done: _("The plan is rejected.") },
      {
        ...decide("approve"),
        label: _("Approve"),
        needsTelemetry: true,
        done: _("Approved. It is being checked against the present levels."),
        follow: () => watch(site, plan),
      },
    ),
  ];
}

// An approved plan is simulated once more, and the audit trail tells whether it was then ordered.
async function watch(site, plan) {
  for (let waited = 0; waited < WATCH_S; waited += 1) {
    await new Promise((resume) => setTimeout(resume, 1000));
    const entries = await get(sitePath(site.id, "/audit?limit=50")).catch(() => []);
    const ours = entries.filter((entry) => entry.plan === plan.id);
    if (ours.some((entry) => entry.action === "order"))
      return report("good", _("The approved plan is now running."));
    if (ours.at(-1)?.outcome === "refused")
      return report(
        "alarm",
        _("The approved plan was not ordered: {reason}.", { reason: ours.at(-1).message }),
      );
  }
}

// A what-if: a plan for an assumed scenario. It is shown, but never sent to the plant.

const WHAT_IF_TIMEOUT_MS = 600_000;

export const whatIfDialog = () => ({
  title: _("What if…"),
  kind: "wide",
  view: whatIfView,
  demand: "100",
  changes: [],
  result: null,
});

function whatIfView(site, dialog) {
  const { problem, ...question } = readScenario(site, dialog);
  const { result, isBusy, refusal } = dialog;
  const blocked = blockedReason(site, true);
  return [
    scenarioFields(site, dialog),
    h(
      "div",
      { role: "status" },
      isBusy && empty(_("Solving…")),
      result &&
        h(
          "p.unpublished",
          h("b", _("What-if, not published.")),
          " ",
          _("Nothing goes to the plant. Assumed: {words}.", { words: result.words }),
        ),
    ),
    result && comparison(site, result.plan, _("What-if"), result.seen),
    h(
      "footer",
      h(
        "div",
        { role: "alert" },
        refusal
          ? notice("alarm", refusal)
          : (blocked || problem) && notice("warning", blocked || problem),
      ),
      h(
        "div.buttons",
        button(_("Close"), close),
        button(_("Try it"), () => solve(site, dialog, question), {
          class: "primary",
          off: isBusy ? _("Solving…") : blocked || problem,
        }),
      ),
    ),
  ];
}

function scenarioFields(site, dialog) {
  const [pumps, tanks] = [site.outline.pumps, site.state.tanks].map(Object.keys);
  const add = (label, names, values) =>
    names.length > 0 &&
    button(
      label,
      setter(dialog, () => ({
        changes: [...dialog.changes, { key: performance.now(), asset: names[0], ...values() }],
      })),
    );
  const asset = (label, change, names) =>
    field(
      label,
      select(
        change,
        "asset",
        names.map((name) => [name, nameOf(name)]),
      ),
    );
  return [
    h(
      "div.fields",
      field(
        _("Demand, as % of the forecast"),
        input(dialog, "demand", { inputmode: "decimal", size: 6 }),
      ),
      add(_("Add a pump"), pumps, () => ({
        state: "out",
        running: "1",
        out: "all",
        ...untilValues(site, "8"),
      })),
      add(_("Add a reserve"), tanks, () => ({
        level: reserveText(site, tanks[0]),
        ...untilValues(site, "ever"),
      })),
    ),
    dialog.changes.map((change) =>
      h(
        "div.fields",
        { key: change.key },
        change.state
          ? [
              asset(_("Pump"), change, pumps),
              field(
                _("Is"),
                select(
                  change,
                  "state",
                  Object.entries(FORCED).map(([state, words]) => [state, _(words)]),
                ),
              ),
              runningField(site, change),
            ]
          : [asset(_("Tank"), change, tanks), levelField(change)],
        untilFields(site, change, !change.state && _(NO_END)),
        button(
          _("Remove"),
          setter(dialog, () => ({ changes: dialog.changes.filter((each) => each !== change) })),
        ),
      ),
    ),
  ];
}

function readScenario(site, { demand, changes }) {
  const parts = changes.map((change) => (change.state ? readForce : readReserve)(site, change));
  const percent = /^\d+([.,]\d{1,2})?$/.test(demand.trim())
    ? Number(demand.replace(",", "."))
    : NaN;
  const assumed = parts.map(({ command, words }) =>
    command.state
      ? `${nameOf(command.asset)} ${words}`
      : _("{asset} above {reserve}", { asset: nameOf(command.asset), reserve: words }),
  );
  return {
    body: { commands: parts.map((part) => part.command), demand_factor: percent / 100 },
    words: [
      _("demand at {percent} % of the forecast", { percent: exactly(percent) }),
      ...assumed,
    ].join("; "),
    problem:
      percent > 0
        ? parts.find((part) => part.problem)?.problem
        : _("Give the demand as a percentage, such as 120."),
  };
}

async function solve(site, dialog, { body, words }) {
  setter(dialog, { isBusy: true, refusal: null, result: null })();
  try {
    dialog.result = {
      plan: await post(sitePath(site.id, "/what-if"), body, WHAT_IF_TIMEOUT_MS),
      words,
      seen: site.now,
    };
  } catch (error) {
    dialog.refusal = _("No result. {reason}", { reason: failure(error) });
  }
  setter(dialog, { isBusy: false })();
}
