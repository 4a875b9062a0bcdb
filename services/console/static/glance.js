// The four answers that an operator wants first: the plan, the mode, what comes next, today's cost.

import { seconds } from "./clock.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { hindrance, mayAct } from "./health.js";
import { button, sign, unanswered } from "./parts.js";
import { approvalDialog, modeDialog, replanDialog } from "./site-dialogs.js";
import { isSteering, reasonFor, timeOf, upcoming } from "./upcoming.js";
import { whatIfDialog } from "./what-if.js";
import { MODES, STATUSES, count, money, number, sentence, span } from "./words.js";

export const glance = (site, checks) =>
  h("div.glance", planTile(site, checks.plan), modeTile(site), nextTile(site), todayTile(site));

function tile(title, { tone, aside, headline, lines, actions }) {
  return h(
    "section.tile",
    { class: [title.toLowerCase(), tone].join(" "), "aria-label": title },
    h("header", h("h2", title), h("span.aside", aside)),
    h("p.headline.live", sign(tone), h("span", headline)),
    h("div.lines", lines),
    actions && h("div.buttons", actions),
  );
}

const clipped = (words) => h("p.clipped", { title: words }, words);

function planTile(site, freshness) {
  const { plan, brief, control } = site;
  const off = hindrance(site, true);
  const actions = mayAct() && [
    button("Re-plan", () => open(replanDialog()), { off }),
    button("What if…", () => open(whatIfDialog()), { off }),
  ];
  const aside = brief.planning && site.link === "live" && "planning…";
  if (!plan) {
    const words = control.proposal
      ? "The first one waits for approval."
      : site.state.time
        ? "The first one is being made."
        : "Waiting for telemetry.";
    return tile("Plan", { aside, headline: "No plan yet", lines: clipped(words), actions });
  }
  if (control.proposal && plan.status === "fallback" && !isSteering(site)) {
    return tile("Plan", {
      aside,
      headline: "None approved",
      lines: clipped("The site runs on its own controls."),
      actions,
    });
  }
  // Where water is rationed, falling short of demand is the purpose of a plan and no fault.
  const isRationing =
    site.outline.rations &&
    plan.status === "relaxed" &&
    plan.violations.every((each) => each.limit === "demand");
  const { name, tone } = isRationing ? { name: "Rationing", tone: "note" } : STATUSES[plan.status];
  const made = `Made at ${site.zone.when(seconds(plan.start), site.now)}.`;
  const words = {
    verified: `${made} Every limit holds.`,
    relaxed: `${made} ${isRationing ? "Only demand is not met" : `It breaks ${count(plan.violations.length, "limit")}`}.`,
    fallback: isSteering(site) ? "The last plan goes on." : "The site runs on its own controls.",
  }[plan.status];
  return tile("Plan", {
    tone: site.link !== "live" ? null : tone === "alarm" ? tone : (freshness.tone ?? tone),
    aside,
    headline: freshness.warning ? `${name}, but ${freshness.text}` : name,
    lines: clipped(words),
    actions,
  });
}

function modeTile(site) {
  const { mode, proposal } = site.control;
  const actions = [
    proposal &&
      button("Review plan", () => open(approvalDialog(site)), {
        class: "primary",
        off: site.link === "live" ? "" : hindrance(site),
      }),
    mayAct() && button("Change mode", () => open(modeDialog(site)), { off: hindrance(site) }),
  ];
  return tile(
    "Mode",
    proposal
      ? {
          tone: "decide",
          aside: MODES[mode].name,
          headline: "Approval needed",
          lines: clipped(`A ${proposal.status} plan is waiting.`),
          actions,
        }
      : { headline: MODES[mode].name, lines: clipped(MODES[mode].means), actions },
  );
}

function nextTile(site) {
  const [next, ...later] = upcoming(site);
  if (!next) {
    const words = isSteering(site)
      ? "Everything stays as it is until the plan ends."
      : "The site runs on its own controls.";
    return tile("Next", { headline: "Nothing is scheduled", lines: clipped(words) });
  }
  const together = later.filter((each) => timeOf(site, each) === timeOf(site, next)).length;
  const wait = next.at > site.now ? `in ${span(next.at - site.now)}` : "not yet done";
  return tile("Next", {
    aside: [site.control.mode === "advisory" && "advice", wait, together && `with ${together} more`]
      .filter(Boolean)
      .join(" · "),
    headline: [h("time", timeOf(site, next)), ` ${next.words}`],
    lines: clipped(reasonFor(site, next)),
  });
}

function todayTile(site) {
  const { today } = site;
  if (!today || today.cost === null || !site.state.time) {
    return tile("Today", {
      aside: unanswered(site, "today"),
      headline: "No cost yet",
      lines: clipped(sentence(today?.note)),
    });
  }
  const { cost, baseline_cost: baseline, currency } = today;
  if (!cost && !baseline)
    return tile("Today", { headline: "No cost", lines: clipped("Nothing has been spent today.") });
  const bar = (kind, label, amount) => [
    h("span", label),
    h(
      "span.track",
      h("i", {
        class: kind,
        style: { width: `${(100 * Math.max(amount, 0)) / (Math.max(cost, baseline) || 1)}%` },
      }),
    ),
    h("span.value", money(amount, currency)),
  ];
  // In the first minutes, noise in the levels can put the baseline below zero.
  const isNoise = today.saving === null && baseline < 0 && cost >= 0;
  const stored = today.stored_m3 >= 1 ? ": tanks are fuller" : "";
  // It is for each m³ supplied, while the bars include the water put in the tanks.
  const percent = Math.round(100 * today.saving);
  const verdict = percent
    ? `${number(Math.abs(percent))} % ${percent > 0 ? "less" : "more"} per m³ than own controls`
    : "As much as on own controls";
  return tile("Today", {
    aside:
      unanswered(site, "today") ||
      `${today.complete ? "" : "partial, "}since ${site.zone.when(seconds(today.since), site.now)}`,
    headline: money(cost, currency),
    lines: [
      clipped(today.saving === null ? `Too early to compare${stored}.` : `${verdict}.`),
      !isNoise &&
        h(
          "div.costs.live",
          { title: today.note },
          bar("run", "Actual", cost),
          bar("own", "Own controls", baseline),
        ),
    ],
  });
}
