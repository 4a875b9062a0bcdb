// What the plan switches next. It comes from the schedule, since orders reach only hours ahead.

import { seconds } from "./clock.js";
import { assetLabel, count, flow, number, sentence } from "./words.js";

export const hasOrders = ({ schedule }) =>
  Object.keys({ ...schedule.switches, ...schedule.flows }).length > 0;
export const isPlanInControl = ({ plan, now }) =>
  Boolean(plan) && hasOrders(plan) && now < seconds(plan.start) + plan.horizon_s;

/** Each has an `asset`, a time `at`, and `words`. Advice that was not taken is still due. */
export function upcoming(site) {
  if (!isPlanInControl(site)) return [];
  const { switches, flows } = site.plan.schedule;
  const changes = (orders) =>
    Object.entries(orders)
      .flatMap(([asset, each]) => changesOf(site, asset, each))
      .sort((a, b) => a.at - b.at);
  const switched = changes(switches);
  // Flows change in every period, so they are listed only if nothing is switched.
  return switched.length ? switched : changes(flows);
}

function changesOf(site, asset, orders) {
  const { plan, state, control, now } = site;
  const seen = (state.pumps[asset] ?? state.valves[asset])?.running ?? null;
  const timeAt = (index) => seconds(plan.start) + (orders[index]?.at_s ?? plan.horizon_s);
  return orders.flatMap((order, index) => {
    const at = timeAt(index);
    if (at > now)
      return index ? [{ asset, at, words: wordsFor(site, asset, order, orders[index - 1]) }] : [];
    const isUnmet =
      control.mode === "advisory" &&
      now < timeAt(index + 1) &&
      seen !== null &&
      seen !== (order.running ?? seen);
    return isUnmet ? [{ asset, at, words: wordsFor(site, asset, order, { running: seen }) }] : [];
  });
}

function wordsFor({ outline }, asset, { running, setting, flow_m3s: m3s }, before) {
  const name = assetLabel(outline, asset);
  if (running === undefined) {
    if (m3s) return `Set ${name} to ${flow(1e3 * m3s)}`;
    return `${outline.plants[asset] ? "Stop" : "Close"} ${name}`;
  }
  if (!outline.pumps[asset])
    return `${running ? (before.running ? "Adjust" : "Open") : "Close"} ${name}`;
  if (!running) return `Stop ${name}`;
  const many = outline.pumps[asset].count > 1 ? `, ${count(running, "pump")}` : "";
  const speed =
    setting && (setting !== 1 || before.running) ? ` at ${number(100 * setting)} %` : "";
  return `${before.running ? "Run" : "Start"} ${name}${many}${speed}`;
}

export function reasonFor(site, { asset, at }) {
  const reason = site.why?.switches.find(
    (each) => each.asset === asset && Math.abs(seconds(each.at) - at) < 1,
  );
  return sentence(reason?.reason, site.names);
}

export const timeOf = (site, { at }) => (at > site.now ? site.zone.when(at, site.now) : "Now");
