// A candidate plan (a proposal or a what-if), compared with the running plan.

import { switchOf, tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { _ } from "./language.js";
import { levelMarks, levelPlot, plannedLevels } from "./levels.js";
import { legend, notice, sign, table } from "./parts.js";
import { axis, plot, scale, steps, timeline, within } from "./plot.js";
import {
  bars,
  plannedFlows,
  plannedRuns,
  priceRow,
  pricesOf,
  switchedNames,
  tariffShading,
} from "./runs.js";
import { hasOrders } from "./upcoming.js";
import { STATUSES, height, money, nameOf, number, sentence, span, volume } from "./words.js";

const total = (amounts) => Object.values(amounts).reduce((sum, each) => sum + each, 0);

/** The hours begin at `seen`, so that the charts do not move while they are read. */
export function comparison(site, candidate, name, seen, reasons) {
  const time = timeline(site, { past: 0, now: seen });
  const prices = pricesOf(site, candidate, time);
  return h(
    "div.comparison",
    h(
      "div.figures",
      figures(site, candidate, name),
      site.plan &&
        Math.abs(site.plan.horizon_s - candidate.horizon_s) +
          Math.abs(seconds(site.plan.start) - seconds(candidate.start)) >
          900 &&
        h(
          "p.soft.small",
          _("The plans cover different hours. Compare each cost with its baseline, local control."),
        ),
      candidate.violations.length > 0 &&
        notice(
          "warning",
          candidate.violations.map((each) => h("span.broken", sentence(each.message, site.names))),
        ),
      reasons,
    ),
    h(
      "div.pictures",
      h(
        "div.aside",
        legend(
          site.plan && ["run", _("running plan")],
          ["candidate", name.toLowerCase()],
          prices.size > 0 && ["expensive", _("higher price")],
        ),
      ),
      prices.size > 0 && priceRow(site, time, prices, candidate),
      switchedNames(site, site.plan, candidate).map((asset) =>
        runsRow(site, time, prices, switchOf(site, asset), candidate),
      ),
      Object.keys(site.outline.plants).map((plant) => flowsRow(site, time, plant, candidate)),
      h("div.row.hours", h("span"), axis(time)),
      h(
        "div.tanks",
        Object.keys(site.state.tanks).map((tank) =>
          levels(site, time, tankOf(site, tank), candidate),
        ),
      ),
    ),
  );
}

function figures(site, candidate, name) {
  const plans = [site.plan, candidate];
  const row = (label, words) =>
    h(
      "tr",
      h("th", { scope: "row" }, label),
      plans.map((plan) => h("td", plan ? words(plan) : _("none"))),
    );
  return table(
    [h("span.unseen", _("Figure")), _("Running"), name],
    [
      row(_("Status"), (plan) =>
        hasOrders(plan)
          ? [sign(STATUSES[plan.status].tone), " ", _(STATUSES[plan.status].name)]
          : _("Local control"),
      ),
      row(_("Covers"), (plan) =>
        _("{span} from {time}", {
          span: span(plan.horizon_s),
          time: site.zone.when(seconds(plan.start), site.now),
        }),
      ),
      candidate.objective === "cost" && row(_("Cost"), (plan) => money(plan.cost, plan.currency)),
      row(_("Baseline"), (plan) => money(plan.baseline_cost, plan.currency)),
      row(_("Energy"), (plan) => `${number(plan.outcome.energy_kwh)} kWh`),
      plans.some((plan) => plan && total(plan.outcome.shortfall_m3) >= 0.5) &&
        row(_("Not supplied"), (plan) => volume(total(plan.outcome.shortfall_m3))),
      row(_("Number of broken limits"), (plan) => number(plan.violations.length)),
    ],
  );
}

const row = (key, name, chart) =>
  h(
    "div.row",
    { key },
    h("span.label", h("span.name", { title: nameOf(name) }, nameOf(name))),
    h("span.chart", chart),
  );

function runsRow(site, time, prices, asset, candidate) {
  const runs = (kind, plan, lane) =>
    bars(site, time, kind, within(plannedRuns(plan, asset).spans, time.from, time.until), lane);
  return row(
    `switch ${asset.name}`,
    asset.name,
    plot(
      time,
      tariffShading(site, time, prices, asset.name),
      runs("run", site.plan, [12, 46]),
      runs("candidate", candidate, [52, 88]),
    ),
  );
}

function flowsRow(site, time, name, candidate) {
  const [running, other] = [site.plan, candidate].map((plan) => plannedFlows(plan, name));
  const most = Math.max(...[...running, ...other].map((each) => each.value), 1);
  const y = scale(-0.1 * most, 1.15 * most);
  return row(
    `plant ${name}`,
    name,
    plot(
      time,
      null,
      h("path.planned", { d: steps(time, y, running) }),
      h("path.candidate", { d: steps(time, y, other) }),
    ),
  );
}

function levels(site, time, tank, candidate) {
  const planned = plannedLevels(candidate, tank.name, time.from).map(([, level]) => level);
  return h(
    "div.tank",
    { key: tank.name },
    h("span.name", { title: nameOf(tank.name) }, _("Tank {asset}:", { asset: nameOf(tank.name) })),
    h(
      "span.value",
      planned.length > 0 && _("lowest {level}", { level: height(Math.min(...planned)) }),
    ),
    h("span.chart", levelPlot(site, tank, time, site.plan, candidate), levelMarks(tank)),
  );
}
