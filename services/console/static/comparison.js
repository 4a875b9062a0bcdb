// A proposed or supposed plan, beside the running one.

import { switchOf, tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { levelPlot, plannedLevels } from "./levels.js";
import { legend, notice, sign, table } from "./parts.js";
import { axis, plot, scale, steps, timeline, within } from "./plot.js";
import { bars, plannedFlows, plannedRuns, switchedNames } from "./runs.js";
import { priceRow, pricesOf, tariffShading } from "./tariff.js";
import { steers } from "./upcoming.js";
import { STATUSES, metres, money, number, sentence, span } from "./words.js";

const total = (amounts) => Object.values(amounts).reduce((sum, each) => sum + each, 0);

/** The hours begin at `seen`, so that the picture stands still while it is read. */
export function comparison(site, rival, name, seen, reasons) {
  const time = timeline(site, { past: 0, now: seen });
  const prices = pricesOf(site, rival, time);
  return h(
    "div.comparison",
    h(
      "div.figures",
      figures(site, rival, name),
      site.plan &&
        Math.abs(site.plan.horizon_s - rival.horizon_s) +
          Math.abs(seconds(site.plan.start) - seconds(rival.start)) >
          900 &&
        h(
          "p.soft.small",
          "They cover different hours, so weigh each cost against its own baseline: the site's own controls.",
        ),
      rival.violations.length > 0 &&
        notice(
          "warning",
          rival.violations.map((each) => h("span.broken", sentence(each.message, site.names))),
        ),
      reasons,
    ),
    h(
      "div.pictures",
      h(
        "div.aside",
        legend(
          site.plan && ["run", "running plan"],
          ["rival", name.toLowerCase()],
          prices.size > 0 && ["dear", "dearer"],
        ),
      ),
      prices.size > 0 && priceRow(site, time, prices, rival),
      switchedNames(site, site.plan, rival).map((asset) =>
        runsRow(site, time, prices, switchOf(site, asset), rival),
      ),
      Object.keys(site.outline.plants).map((plant) => flowsRow(site, time, plant, rival)),
      h("div.row.hours", h("span"), axis(time)),
      h(
        "div.tanks",
        Object.keys(site.state.tanks).map((tank) => levels(site, time, tankOf(site, tank), rival)),
      ),
    ),
  );
}

function figures(site, rival, name) {
  const plans = [site.plan, rival];
  const row = (label, words) =>
    h(
      "tr",
      h("th", { scope: "row" }, label),
      plans.map((plan) => h("td", plan ? words(plan) : "none")),
    );
  return table(
    [h("span.unseen", "Figure"), "Running", name],
    [
      row("Status", (plan) =>
        steers(plan)
          ? [sign(STATUSES[plan.status].tone), ` ${STATUSES[plan.status].name}`]
          : "On own controls",
      ),
      row(
        "Covers",
        (plan) => `${span(plan.horizon_s)} from ${site.zone.when(seconds(plan.start), site.now)}`,
      ),
      rival.objective === "cost" && row("Cost", (plan) => money(plan.cost, plan.currency)),
      row("Baseline", (plan) => money(plan.baseline_cost, plan.currency)),
      row("Energy", (plan) => `${number(plan.outcome.energy_kwh)} kWh`),
      plans.some((plan) => plan && total(plan.outcome.shortfall_m3) >= 0.5) &&
        row("Not supplied", (plan) => `${number(total(plan.outcome.shortfall_m3))} m³`),
      row("Limits broken", (plan) => number(plan.violations.length)),
    ],
  );
}

const row = (key, name, chart) =>
  h(
    "div.row",
    { key },
    h("span.label", h("span.name", { title: name }, name)),
    h("span.chart", chart),
  );

function runsRow(site, time, prices, asset, rival) {
  const runs = (kind, plan, lane) =>
    bars(site, time, kind, within(plannedRuns(plan, asset).spans, time.from, time.until), lane);
  return row(
    `switch ${asset.name}`,
    asset.name,
    plot(
      time,
      tariffShading(site, time, prices, asset.name),
      runs("run", site.plan, [12, 46]),
      runs("rival", rival, [52, 88]),
    ),
  );
}

function flowsRow(site, time, name, rival) {
  const [running, other] = [site.plan, rival].map((plan) => plannedFlows(plan, name));
  const most = Math.max(...[...running, ...other].map((each) => each.value), 1);
  const y = scale(-0.1 * most, 1.15 * most);
  return row(
    `plant ${name}`,
    name,
    plot(
      time,
      null,
      h("path.planned", { d: steps(time, y, running) }),
      h("path.rival", { d: steps(time, y, other) }),
    ),
  );
}

function levels(site, time, tank, rival) {
  const planned = plannedLevels(rival, tank.name, time.from).map(([, level]) => level);
  return h(
    "div.tank",
    { key: tank.name },
    h("span.name", { title: tank.name }, tank.name),
    h("span.value", planned.length > 0 && `low ${metres(Math.min(...planned))}`),
    h("span.chart", levelPlot(site, tank, time, site.plan, rival)),
  );
}
