// What needs attention, and why the plan is as it is.

import { heldWords, liftDialog, restoreDialog } from "./asset-dialogs.js";
import { hasFailed } from "./assets.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { hindrance, mayAct } from "./health.js";
import { button, empty, panel, scroller, sign, unanswered } from "./parts.js";
import { reasonFor, timeOf, upcoming } from "./upcoming.js";
import { count, number, sentence } from "./words.js";

const SWITCHES_SHOWN = 6;

export function attentionPanel(site) {
  const held = [...site.control.overrides, ...site.control.reserves];
  const items = (site.attention ?? []).filter((item) => !["override", "reserve_set"].includes(item.kind));
  const tally = ["alarm", "warning"].map((severity) => [severity, items.filter((item) => item.severity === severity).length]).filter(([, many]) => many);
  const isKnown = site.attention && site.link === "live" && !site.failed.has("attention");
  const headline = tally.map(([severity, many]) => count(many, severity)).join(", ") || (isKnown ? "Nothing abnormal" : "Not known");
  const tone = tally[0]?.[0] ?? (isKnown && "good");
  const offer = (label, asset, dialog) => mayAct() && button(label, () => open(dialog(asset)), { off: hindrance(site), "aria-label": `${label} ${asset}` });
  return panel(`attention ${tone || ""}`, "Attention", unanswered(site, "attention"),
    h("p.headline.live", { role: "status" }, sign(tone), h("span", headline)),
    scroller("What needs attention", h("ul.items",
      items.filter((item) => item.severity !== "note").map((item) => h("li", sign(item.severity), h("span", sentence(item.message, site.names)),
        item.kind === "out_of_service" && hasFailed(site, item.asset) && offer("Restore", item.asset, restoreDialog))),
      held.map((each) => h("li", { key: `${each.state} ${each.asset}` }, sign("manual"),
        h("span", h("b", each.asset), ` ${heldWords(site, each)}`), offer("Lift", each.asset, liftDialog))),
      items.filter((item) => item.severity === "note").map((item) => h("li.soft", sign("note"), h("span", sentence(item.message, site.names)))))));
}

export function whyPanel(site) {
  const { plan, why } = site;
  if (!plan) return panel("why", "Why", null, empty("Each plan gives its reasons here."));
  const group = (title, lines = []) => lines.length > 0 && [h("h3", title), h("ul.reasons", lines.map((words) => h("li", sentence(words, site.names))))];
  const coming = upcoming(site).slice(0, SWITCHES_SHOWN);
  return panel("why", "Why", unanswered(site, "why"), scroller("The plan's reasons",
    h("p.summary", why?.summary),
    group("Who goes short", shortages(plan)),
    group("What triggered this plan", why?.trigger ?? [plan.cause]),
    group("What changed", why?.changes),
    group("Limits that bind", why?.binding.map((each) => each.message)),
    coming.length > 0 && [h("h3", "Coming up"), h("ul.coming", coming.map((each) =>
      h("li", h("time", timeOf(site, each)), h("span", h("b", each.words), h("span.soft", reasonFor(site, each))))))],
    group("What it assumes", plan.notes),
    group("How today's cost is counted", [site.today?.note].filter(Boolean))));
}

const shortages = ({ outcome }) => Object.entries(outcome.shortfall_m3).filter(([, m3]) => m3 >= 0.5)
  .map(([zone, m3]) => `${zone} gets ${number(100 * (1 - m3 / outcome.demand_m3[zone]))} % of its demand`);
