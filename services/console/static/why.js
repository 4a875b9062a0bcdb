// Why the plan is as it is.

import { h } from "./dom.js";
import { empty, panel, scroller, unanswered } from "./parts.js";
import { reasonFor, timeOf, upcoming } from "./upcoming.js";
import { number, sentence } from "./words.js";

const MOST_SWITCHES = 20;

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

/** Lines under a title. Those after the first `shown` are folded away. */
export function group(title, lines, shown = Infinity, kind = "reasons") {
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
        `Zone ${zone} gets ${number(100 * (1 - m3 / outcome.demand_m3[zone]))} % of its demand`,
    );
