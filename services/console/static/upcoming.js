// What is due now, and what the plan switches next. The later steps come from the schedule, since
// orders reach only hours ahead. A step has an `asset`, a time `at`, and `words`.

import { seconds } from "./clock.js";
import { _ } from "./language.js";
import { flow, nameOf, number, sentence } from "./words.js";

export const hasOrders = ({ schedule }) =>
  Object.keys({ ...schedule.switches, ...schedule.flows }).length > 0;
export const isPlanInControl = ({ plan, now }) =>
  Boolean(plan) && hasOrders(plan) && now < seconds(plan.start) + plan.horizon_s;

/** The steps that are due, each with its `item` of the advice. What differs comes first. */
export function dueNow(site) {
  return (site.advice ?? [])
    .filter((item) => item.due)
    .map((item) => {
      const { asset, unit, advised, actual, setting } = item;
      const order = unit === "L/s" ? { flow_m3s: advised / 1e3 } : { running: advised, setting };
      const at = Math.min(seconds(item.since), site.now);
      return { asset, at, item, words: wordsFor(site, asset, order, { running: actual }) };
    });
}

/** A PLC carries out orders, so there an asset with no reading needs nothing of an operator. */
export const dueOfOperator = (site) =>
  dueNow(site).filter(
    ({ item }) => site.control.mode === "advisory" || item.by_hand || item.status === "differs",
  );

/** The steps after now, in time order. */
export function scheduled(site) {
  if (!isPlanInControl(site)) return [];
  const { schedule, start } = site.plan;
  // A plan may count on an asset's return, but nobody must be told to start it before that.
  const isOut = (asset) =>
    site.control.outages.some(
      (each) => each.asset === asset && each.has_begun && !each.running && each.kind === "pump",
    );
  const stepsOf = ([asset, orders]) =>
    orders.slice(1).map((order, index) => ({
      asset,
      at: seconds(start) + order.at_s,
      isFlow: order.running === undefined,
      words: wordsFor(site, asset, order, orders[index]),
    }));
  return Object.entries({ ...schedule.flows, ...schedule.switches })
    .flatMap(stepsOf)
    .filter(({ at, asset }) => at > site.now && !isOut(asset))
    .sort((a, b) => a.at - b.at);
}

/** Flows change in every period, so later ones are listed only if nothing is switched. */
export function upcoming(site) {
  const later = scheduled(site);
  const switched = later.filter((step) => !step.isFlow);
  return [...dueOfOperator(site), ...(switched.length ? switched : later)];
}

function wordsFor({ outline }, asset, { running, setting, flow_m3s: m3s }, before) {
  if (running === undefined) {
    const rate = flow(1e3 * m3s);
    if (outline.plants[asset])
      return m3s
        ? _("Set plant {asset} to {flow}", { asset: nameOf(asset), flow: rate })
        : _("Stop plant {asset}", { asset: nameOf(asset) });
    if (outline.valves.includes(asset))
      return m3s
        ? _("Set valve {asset} to {flow}", { asset: nameOf(asset), flow: rate })
        : _("Close valve {asset}", { asset: nameOf(asset) });
    return m3s
      ? _("Set main {asset} to {flow}", { asset: nameOf(asset), flow: rate })
      : _("Close main {asset}", { asset: nameOf(asset) });
  }
  if (!outline.pumps[asset]) {
    if (!running) return _("Close valve {asset}", { asset: nameOf(asset) });
    if (setting)
      return _("Open valve {asset} at setting {setting}", {
        asset: nameOf(asset),
        setting: number(setting, 2),
      });
    return _("Open valve {asset}", { asset: nameOf(asset) });
  }
  if (!running) return _("Stop pump {asset}", { asset: nameOf(asset) });
  const speed = setting && (setting !== 1 || before.running) && number(100 * setting);
  const { count } = outline.pumps[asset];
  if (count > 1) {
    return speed
      ? _("Run {running} of {count} pumps of {asset} at {speed} %", {
          running,
          count,
          asset: nameOf(asset),
          speed,
        })
      : _("Run {running} of {count} pumps of {asset}", { running, count, asset: nameOf(asset) });
  }
  if (before.running)
    return _("Run pump {asset} at {speed} %", { asset: nameOf(asset), speed: speed || 100 });
  return speed
    ? _("Start pump {asset} at {speed} %", { asset: nameOf(asset), speed })
    : _("Start pump {asset}", { asset: nameOf(asset) });
}

/** An advised or an actual value of an item of the advice. */
export function valueWords({ outline }, { asset, unit }, value) {
  if (unit === "L/s") return flow(value);
  if (unit === "open") return value ? _("open") : _("closed");
  const count = outline.pumps[asset]?.count;
  return !value
    ? _("off")
    : count > 1
      ? _("{running} of {count} on", { running: value, count })
      : _("on");
}

export const actualWords = (site, item) =>
  item.actual === null
    ? _("There is no reading, so check it on site.")
    : _("Actual: {value}.", { value: valueWords(site, item, item.actual) });

export function reasonFor(site, { asset, at }) {
  const reason = site.why?.switches.find(
    (each) => each.asset === asset && Math.abs(seconds(each.at) - at) < 1,
  );
  return sentence(reason?.reason, site.names);
}

export const timeOf = (site, { at }) => (at > site.now ? site.zone.when(at, site.now) : _("Now"));
