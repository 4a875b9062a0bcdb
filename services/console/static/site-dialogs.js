// Actions on the whole site: its mode, a new plan, and the approval of one.

import { get, sitePath } from "./api.js";
import { comparison } from "./comparison.js";
import { choices } from "./controls.js";
import { confirmation, failure, report } from "./dialog.js";
import { h } from "./dom.js";
import { button, empty, notice } from "./parts.js";
import { redraw } from "./store.js";
import { isSteering } from "./upcoming.js";
import { group } from "./why.js";
import { MODES, sentence } from "./words.js";

const WATCH_S = 120;
const EFFECTS = {
  advisory: "Orders stop, and the site runs on its own controls.",
  "approve-first": "Each new plan waits for an operator before it goes to the plant.",
  automatic: "Every new plan goes to the plant as orders, with nobody's approval.",
};

export const modeDialog = (site) => ({
  title: "Change the mode",
  view: modeView,
  mode: site.control.mode,
});

function modeView(site, dialog) {
  const highest = Object.keys(MODES).indexOf(site.control.highest_mode);
  const options = Object.entries(MODES).map(([value, { name, means }], rank) => ({
    value,
    words: name,
    means: rank > highest ? "The site's file does not allow it." : means,
    disabled: rank > highest,
  }));
  const { mode } = dialog;
  const problem = mode === site.control.mode ? "That is the mode now." : "";
  return [
    choices(dialog, "mode", "Mode", options),
    confirmation(site, dialog, problem || EFFECTS[mode], {
      label: "Change mode",
      command: { action: "mode", mode },
      problem,
      done: `The mode is now ${MODES[mode].name.toLowerCase()}.`,
    }),
  ];
}

export const replanDialog = () => ({
  title: "Re-plan now",
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      `A new plan is made from the present levels. ${MODES[site.control.mode].means}`,
      {
        label: "Re-plan",
        command: { action: "replan" },
        needsTelemetry: true,
        done: "A new plan was asked for.",
      },
    ),
});

/** It holds on to the plan that it first showed, so that nobody approves one they have not seen. */
export function approvalDialog(site) {
  const dialog = { title: "Review the proposed plan", kind: "wide", view: approvalView };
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
  const again = waiting && button("Show the newer plan", () => load(site, dialog));
  if (!plan)
    return [
      fault ? h("div.offer", notice("warning", fault), again) : empty("Fetching the plan…"),
      confirmation(site, dialog, ""),
    ];
  const gone = waiting
    ? "A newer plan has superseded this one."
    : "This plan no longer waits for approval.";
  const problem = waiting?.id === plan.id || dialog.isBusy ? "" : gone;
  const said = (lines = []) => lines.map((words) => sentence(words, site.names));
  const reasons = [
    why && h("p", why.summary),
    group("What triggered it", said(why?.trigger ?? [plan.cause])),
    group("What it changes", said(why?.changes)),
  ];
  const decide = (action) => ({ command: { action, plan: plan.id }, problem });
  const effect = `Approving sends this plan to the plant as orders. Rejecting leaves ${isSteering(site) ? "the running plan in force" : "the site on its own controls"}.`;
  return [
    h("div", { role: "alert" }, problem && h("div.offer", notice("warning", problem), again)),
    comparison(site, plan, "Proposed", dialog.seen, reasons),
    confirmation(
      site,
      dialog,
      problem || effect,
      { ...decide("reject"), label: "Reject", done: "The plan is rejected." },
      {
        ...decide("approve"),
        label: "Approve",
        needsTelemetry: true,
        done: "Approved. It is being checked against the present levels.",
        follow: () => watch(site, plan),
      },
    ),
  ];
}

// An approved plan is replayed once more, and the audit trail tells whether it was then ordered.
async function watch(site, plan) {
  for (let waited = 0; waited < WATCH_S; waited += 1) {
    await new Promise((resume) => setTimeout(resume, 1000));
    const entries = await get(sitePath(site.id, "/audit?limit=50")).catch(() => []);
    const ours = entries.filter((entry) => entry.plan === plan.id);
    if (ours.some((entry) => entry.action === "order"))
      return report("good", "The approved plan is now running.");
    if (ours.at(-1)?.outcome === "refused")
      return report("alarm", `The approved plan was not ordered: ${ours.at(-1).message}.`);
  }
}
