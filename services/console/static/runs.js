// Pump runs and valve openings over the tariff, with the plants' flows on the same hours.

import { hasFailed, isFaulty, switchOf } from "./assets.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { empty, legend, panel, sign } from "./parts.js";
import { axis, box, line, plot, scale, spansOf, steps, timesOf, within } from "./plot.js";
import { priceRow, pricesOf, tariffShading } from "./tariff.js";
import { isSteering } from "./upcoming.js";
import { flow } from "./words.js";

export function runsPanel(site, time, choose) {
  const prices = pricesOf(site, site.plan, time);
  const names = switchedNames(site, site.plan);
  const plants = Object.keys(site.outline.plants);
  const pumps = Object.values(site.state.pumps);
  const hasPumps = pumps.length > 0;
  const key = legend(
    ["ran", hasPumps ? "ran" : "was open"],
    isSteering(site) && ["run", "planned"],
    prices.size > 0 && ["dear", "dearer"],
    site.plan && !isSteering(site) && ["own", "on own controls"],
  );
  const hint =
    names.length > 14 && hasPumps
      ? `${pumps.filter((pump) => pump.running).length} of ${pumps.length} running`
      : mayAct() && hasPumps && h("span.hint", "Select a pump to force it");
  return panel(
    "runs",
    hasPumps ? "Pump runs" : "Valves",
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
      names.length + plants.length === 0 && empty("There is nothing to switch."),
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

/** What a plan has an asset do, as shares of its most. With no orders, it is on its own controls. */
export function plannedRuns(plan, { name, pumps }) {
  if (!plan) return { spans: [] };
  const orders = plan.schedule.switches[name] ?? plan.schedule.flows[name];
  if (!orders)
    return {
      isOwn: true,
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
        `${site.zone.time(from)} to ${site.zone.time(until)}`,
      ),
    );
}

function switchRow(site, time, prices, asset, choose) {
  const { spans, isOwn } = plannedRuns(site.plan, asset);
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
      h("span.name", { title: name }, name),
      h("span.value.live", value),
    ),
    h(
      "span.chart",
      plot(
        time,
        tariffShading(site, time, prices, name),
        bars(site, time, "ran", within(pastRuns(site, asset), time.from, time.now)),
        bars(site, time, isOwn ? "own" : "run", within(spans, time.now, time.until)),
        override && box("held", [time.x(time.now), time.x(seconds(override.until))], [6, 94]),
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
    ? ["alarm", "short of its order"]
    : meter && isFaulty(site, meter)
      ? ["warning", meter.quality]
      : [];
  return h(
    "button.row.plant",
    { key: `plant ${name}`, class: tone, type: "button", onclick: () => choose("plant", name) },
    h(
      "span.label",
      h(
        "span.name",
        { title: name },
        name,
        h("small", capacity ? `plant, up to ${flow(capacity)}` : "plant"),
      ),
      h("span.value.live", meter ? flow(meter.value) : "no meter"),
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
