// Pump runs and valve openings over the tariff, with the plants' flows on the same hours.

import { hasFailed, isFaulty, switchOf } from "./assets.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { _ } from "./language.js";
import { empty, legend, panel, sign } from "./parts.js";
import { axis, box, line, plot, scale, spansOf, steps, timesOf, valueAt, within } from "./plot.js";
import { isPlanInControl } from "./upcoming.js";
import { QUALITIES, flow, nameOf, price } from "./words.js";

export function runsPanel(site, time, choose) {
  const prices = pricesOf(site, site.plan, time);
  const names = switchedNames(site, site.plan);
  const plants = Object.keys(site.outline.plants);
  const pumps = Object.values(site.state.pumps);
  const hasPumps = pumps.length > 0;
  const key = legend(
    ["ran", hasPumps ? _("ran") : _("was open")],
    isPlanInControl(site) && ["run", _("planned")],
    prices.size > 0 && ["expensive", _("higher price")],
    site.plan && !isPlanInControl(site) && ["local", _("local control")],
  );
  const hint =
    names.length > 14 && hasPumps
      ? _("{running} of {count} running", {
          running: pumps.filter((pump) => pump.running).length,
          count: pumps.length,
        })
      : mayAct() && hasPumps && h("span.hint", _("Select a pump to override it"));
  return panel(
    "runs",
    hasPumps ? _("Pump runs") : _("Valves"),
    [hint, key],
    hasPumps && priceRow(site, time, prices),
    h(
      "div.rows.scroller",
      {
        class: names.length > 14 && "dense",
        style: { "--rows": names.length + 1.6 * plants.length || 1 },
      },
      names.map((name) => switchRow(site, time, prices, switchOf(site, name), choose)),
      plants.map((name) => plantRow(site, time, name, choose)),
      names.length + plants.length === 0 && empty(_("There is nothing to switch.")),
    ),
    h("div.row.hours", h("span"), axis(time)),
  );
}

export function switchedNames({ state, outline }, ...plans) {
  const isSteered = (name) =>
    plans.some((plan) => plan?.schedule.switches[name] ?? plan?.schedule.flows[name]);
  return [
    ...new Set([
      ...Object.keys(state.pumps),
      ...[...Object.keys(state.valves), ...outline.valves].filter(isSteered),
    ]),
  ];
}

/** An asset's planned output, as shares of its maximum. No orders means local control. */
export function plannedRuns(plan, { name, pumps }) {
  if (!plan) return { spans: [] };
  const orders = plan.schedule.switches[name] ?? plan.schedule.flows[name];
  if (!orders)
    return {
      isLocal: true,
      spans: spansOf(
        timesOf(plan),
        (plan.outcome.power_kw[name] ?? []).map((kw) => +(kw > 0)),
      ),
    };
  const most = Math.max(...orders.map((each) => Math.abs(each.flow_m3s ?? 0))) || 1;
  const times = [...orders.map((each) => each.at_s), plan.horizon_s].map(
    (after) => seconds(plan.start) + after,
  );
  return {
    spans: spansOf(
      times,
      orders.map((each) =>
        "running" in each ? each.running / pumps : Math.abs(each.flow_m3s) / most,
      ),
    ),
  };
}

function pastRuns({ trend, state }, { name, history = [], pumps }) {
  const known = history.map((run) => seconds(run.time));
  const sampled = trend ? spansOf(timesOf(trend), trend.running[name] ?? []) : [];
  return [
    ...within(sampled, -Infinity, known[0] ?? Infinity),
    ...spansOf(
      [...known, seconds(state.time)],
      history.map((run) => run.running),
    ),
  ].map((span) => ({ ...span, value: span.value / pumps }));
}

/** A bar is as thick as the share of its station that runs. */
export function bars(site, time, kind, spans, [top, bottom] = [20, 80]) {
  return spans
    .filter((span) => span.value > 0)
    .map(({ from, until, value }) =>
      box(
        kind,
        [time.x(from), time.x(until)],
        [Math.round(bottom - Math.min(value, 1) * (bottom - top)), bottom],
        {},
        _("{from} to {to}", { from: site.zone.time(from), to: site.zone.time(until) }),
      ),
    );
}

function switchRow(site, time, prices, asset, choose) {
  const { spans, isLocal } = plannedRuns(site.plan, asset);
  const { name, override, isPump, value } = asset;
  return h(
    isPump ? "button.row" : "div.row",
    {
      key: `switch ${name}`,
      class: asset.tone,
      ...(isPump && { type: "button", onclick: () => choose("pump", name) }),
    },
    h(
      "span.label",
      h("i.lamp.live", { class: asset.look }),
      h("span.name", { title: nameOf(name) }, nameOf(name)),
      h("span.value.live", value),
    ),
    h(
      "span.chart",
      plot(
        time,
        tariffShading(site, time, prices, name),
        bars(site, time, "ran", within(pastRuns(site, asset), time.from, time.now)),
        bars(site, time, isLocal ? "local" : "run", within(spans, time.now, time.until)),
        override && box("override", [time.x(time.now), time.x(seconds(override.until))], [6, 94]),
      ),
      asset.flag && h("span.tag", { class: asset.tone }, sign(asset.tone), asset.flag),
    ),
  );
}

export const plannedFlows = (plan, name) =>
  plan
    ? spansOf(
        timesOf(plan),
        (plan.outcome.flows_m3s[name] ?? []).map((m3s) => 1e3 * m3s),
      )
    : [];

function plantRow(site, time, name, choose) {
  const { capacity_lps: capacity } = site.outline.plants[name];
  const meter = site.state.readings[`${name}.flow`];
  const planned = within(plannedFlows(site.plan, name), time.now, time.until);
  const past = (site.trend?.flows_lps[name] ?? []).map((lps, index) => [
    timesOf(site.trend)[index],
    lps,
  ]);
  const most = Math.max(
    capacity ?? 0,
    ...planned.map((span) => span.value),
    ...past.map(([, lps]) => lps),
  );
  const y = scale(-0.06 * most, 1.1 * most);
  const [tone, flag] = hasFailed(site, name)
    ? ["alarm", _("below its setpoint")]
    : meter && isFaulty(site, meter)
      ? ["warning", _(QUALITIES[meter.quality])]
      : [];
  return h(
    "button.row.plant",
    { key: `plant ${name}`, class: tone, type: "button", onclick: () => choose("plant", name) },
    h(
      "span.label",
      h(
        "span.name",
        { title: nameOf(name) },
        nameOf(name),
        h("small", capacity ? _("plant, up to {flow}", { flow: flow(capacity) }) : _("plant")),
      ),
      h("span.value.live", meter ? flow(meter.value) : _("no meter")),
    ),
    h(
      "span.chart",
      plot(
        time,
        null,
        h("path.measured", { d: line(time, y, past) }),
        h("path.planned", { d: steps(time, y, planned) }),
      ),
      flag && h("span.tag", { class: tone }, sign(tone), flag),
    ),
  );
}

// Energy prices over time: as a line, and as shading that is darker where energy is more expensive.

/** Each tariff's prices as spans: those that were, then those that the plan counts on. */
export function pricesOf({ trend }, plan, time) {
  const tariffs = plan?.objective === "cost" ? Object.entries(plan.outcome.prices_per_kwh) : [];
  return new Map(
    tariffs.map(([tariff, values]) => {
      const start = seconds(plan.start);
      const before = trend ? timesOf(trend).filter((at) => at < start) : [];
      const past = before.map((_, index) => trend.prices_per_kwh[tariff]?.[index] ?? null);
      return [
        tariff,
        within(spansOf([...before, ...timesOf(plan)], [...past, ...values]), time.from, time.until),
      ];
    }),
  );
}

function extremes(spans) {
  const values = spans.map((span) => span.value);
  return [Math.min(...values), Math.max(...values)];
}

function shading(time, spans = []) {
  const [low, high] = extremes(spans);
  return spans
    .filter((span) => span.value > low)
    .map(({ from, until, value }) =>
      box("expensive", [time.x(from), time.x(until)], [0, 100], {
        opacity: ((value - low) / (high - low)).toFixed(2),
      }),
    );
}

export function priceRow(site, time, prices, plan = site.plan) {
  const all = [...prices.values()];
  if (!all.flat().length) {
    return (
      plan?.objective === "energy" &&
      h("p.soft.small", _("No tariff: pumps are planned for the least energy."))
    );
  }
  const [low, high] = extremes(all.flat());
  const y = scale(Math.min(low, 0), high + 0.4 * Math.abs(high));
  // A day that has passed has no plan to start, and no present price.
  const now = plan.start ? Math.max(time.now, seconds(plan.start)) : Infinity;
  const present = [...new Set(all.map((spans) => valueAt(spans, now)))].filter(
    (value) => value !== undefined,
  );
  const labelled =
    all.length === 1 ? all[0].filter((span) => time.x(span.until) - time.x(span.from) > 62) : [];
  return h(
    "div.row.price",
    h(
      "span.label",
      h(
        "span.name",
        _("Tariff"),
        h(
          "small",
          plan.currency ? _("{currency} per kWh", { currency: plan.currency }) : _("price per kWh"),
        ),
      ),
      h("span.value", present.length === 1 ? price(present[0]) : `${price(low)}–${price(high)}`),
    ),
    h(
      "span.chart",
      plot(
        time,
        shading(time, all.length === 1 ? all[0] : []),
        all.map((spans) => h("path.tariff", { d: steps(time, y, spans) })),
      ),
      labelled.map(({ from, until, value }) =>
        h(
          "span.mark",
          {
            style: {
              left: `${(time.x(from) + time.x(until)) / 20}%`,
              bottom: `${100 - y(value)}%`,
            },
          },
          price(value),
        ),
      ),
    ),
  );
}

export const tariffShading = (site, time, prices, name) =>
  shading(
    time,
    site.outline.pumps[name] &&
      (prices.get(site.outline.pumps[name].tariff) ?? prices.get("energy")),
  );
