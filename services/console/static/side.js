// What needs attention, and why the plan is as it is.

import { heldWords, liftDialog, restoreDialog } from "./asset-dialogs.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { hindrance, mayAct } from "./health.js";
import { button, empty, panel, scroller, sign, unanswered } from "./parts.js";
import { reasonFor, timeOf, upcoming } from "./upcoming.js";
import { count, number, sentence } from "./words.js";

const MOST_SWITCHES = 20;

export function attentionPanel(site, checks) {
  const held = [...site.control.overrides, ...site.control.reserves];
  const items = (site.attention ?? []).filter(
    (item) => !["override", "reserve_set"].includes(item.kind),
  );
  const tally = ["alarm", "warning"]
    .map((severity) => [severity, items.filter((item) => item.severity === severity).length])
    .filter(([, many]) => many);
  const isKnown =
    site.attention && site.state.time && site.link === "live" && !site.failed.has("attention");
  const hasBanner = Object.values(checks).some((check) => check.warning);
  const headline =
    tally.map(([severity, many]) => count(many, severity)).join(", ") ||
    (!isKnown ? "Not known" : hasBanner ? "Nothing else" : "Nothing abnormal");
  const tone = tally[0]?.[0] ?? (isKnown && !hasBanner && "good");
  const offer = (label, asset, dialog) =>
    mayAct() &&
    button(label, () => open(dialog(asset)), {
      off: hindrance(site),
      "aria-label": `${label} ${asset}`,
    });
  return panel(
    `attention ${tone || ""}`,
    "Attention",
    unanswered(site, "attention"),
    h("p.headline.live", { role: "status" }, sign(tone), h("span", headline)),
    scroller(
      "What needs attention",
      h(
        "ul.items",
        items
          .filter((item) => item.severity !== "note")
          .map((item) =>
            h(
              "li",
              sign(item.severity),
              h("span", sentence(item.message, site.names)),
              item.kind === "out_of_service" && offer("Restore", item.asset, restoreDialog),
            ),
          ),
        held.map((each) =>
          h(
            "li",
            { key: `${each.state} ${each.asset}` },
            sign("manual"),
            h("span", h("b", each.asset), ` ${heldWords(site, each)}`),
            offer("Lift", each.asset, liftDialog),
          ),
        ),
        items
          .filter((item) => item.severity === "note")
          .map((item) => h("li.soft", sign("note"), h("span", sentence(item.message, site.names)))),
      ),
    ),
  );
}

export function whyPanel(site) {
  const { plan, why } = site;
  if (!plan) return panel("why", "Why", null, empty("Each plan gives its reasons here."));
  const said = (lines = []) => lines.map((words) => sentence(words, site.names));
  const coming = upcoming(site)
    .slice(1, MOST_SWITCHES)
    .map((each) => [
      h("time", timeOf(site, each)),
      h("span", h("b", each.words), h("span.soft", reasonFor(site, each))),
    ]);
  return panel(
    "why",
    "Why",
    unanswered(site, "why"),
    scroller(
      "The plan's reasons",
      h("p.summary", why?.summary),
      group("Who goes short", said(shortages(plan)), 3),
      group("What triggered this plan", said(why?.trigger ?? [plan.cause]), 3),
      group("What changed", said(why?.changes), 3),
      group("Limits that bind", said(why?.binding.map((each) => each.message)), 3),
      group("After the next switch", coming, 2, "coming"),
      group("What it assumes", said(plan.notes), 2),
      site.today?.note &&
        h("details", h("summary", "How today's cost is counted"), site.today.note),
    ),
  );
}

function group(title, lines, shown, kind = "reasons") {
  const list = (some) =>
    h(
      "ul",
      { class: kind },
      some.map((line) => h("li", line)),
    );
  const rest = lines.slice(shown);
  return (
    lines.length > 0 && [
      h("h3", title),
      list(lines.slice(0, shown)),
      rest.length > 0 && h("details", h("summary", "More"), list(rest)),
    ]
  );
}

const shortages = ({ outcome }) =>
  Object.entries(outcome.shortfall_m3)
    .filter(([, m3]) => m3 >= 0.5)
    .map(
      ([zone, m3]) =>
        `${zone} gets ${number(100 * (1 - m3 / outcome.demand_m3[zone]))} % of its demand`,
    );
