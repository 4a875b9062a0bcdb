// The condition of one tank, pump or valve. Every view takes it from here, so they all agree.

import { isSilent } from "./health.js";
import { _ } from "./language.js";
import { FORCED, QUALITIES, flow, height } from "./words.js";

// Sensors have noise, and plans may run a tank right down to its reserve.
const NOISE_M = 0.02;

export const isUsable = (quality) => quality === "good" || quality === "uncertain";

/** When all telemetry has stopped, the banner says so once, and no flag repeats it. */
export const isFaulty = (site, { quality }) =>
  !isUsable(quality) && !(quality === "stale" && isSilent(site));

export function tankOf(site, name) {
  const tank = site.state.tanks[name];
  const manualReserve = site.control.reserves.find((each) => each.asset === name);
  const reserve = manualReserve?.level_m ?? tank.reserve_level_m;
  const [tone, flag] =
    outageFlag(site, ["tank"], name) ??
    (site.state.time ? tankFlag(site, tank, reserve, manualReserve) : []);
  const isEstimated = tank.source === "estimated";
  const share = (level) =>
    Math.min(
      Math.max((level - tank.min_level_m) / (tank.max_level_m - tank.min_level_m || 1), 0),
      1,
    );
  const value = `${isEstimated ? "≈ " : ""}${height(tank.level_m)}`;
  return { ...tank, name, reserve, manualReserve, tone, flag, isEstimated, share, value };
}

function outageFlag(site, kinds, name) {
  const outage = site.control.outages.find(
    (each) => each.has_begun && each.asset === name && kinds.includes(each.kind),
  );
  const words = outage?.running ? _("partly out of service") : _(FORCED.out);
  return outage && [outage.is_overdue ? "warning" : "manual", words];
}

function tankFlag(site, tank, reserve, manualReserve) {
  if (tank.level_m === null) return ["alarm", _("no reading")];
  if (tank.level_m <= tank.min_level_m + NOISE_M && reserve > tank.min_level_m)
    return ["alarm", _("empty")];
  if (tank.level_m > tank.max_level_m + NOISE_M) return ["alarm", _("too high")];
  if (tank.level_m < reserve - NOISE_M)
    return [
      tank.level_m < (tank.min_level_m + reserve) / 2 ? "alarm" : "warning",
      _("below reserve"),
    ];
  if (isFaulty(site, tank))
    return ["warning", _("sensor {quality}", { quality: _(QUALITIES[tank.quality]) })];
  if (tank.quality === "uncertain") return ["note", _(QUALITIES.uncertain)];
  return manualReserve ? ["manual", _("reserve set")] : [];
}

export function switchOf(site, name) {
  const pump = site.state.pumps[name];
  const seen = pump ?? site.state.valves[name];
  const pumps = site.outline.pumps[name]?.count ?? 1;
  const override = site.control.overrides.find((each) => each.asset === name);
  // The state lists no valve whose flow is planned, but its status may still be read.
  const status = site.state.readings[`${name}.status`];
  const running = seen?.running ?? (!seen && isUsable(status?.quality) ? status.value : null);
  const on = pump
    ? pumps > 1
      ? _("{running} of {count} on", { running, count: pumps })
      : _("on")
    : _("open");
  // With no status, a meter still tells whether water passes.
  const meter = running === null ? site.state.readings[`${name}.flow`] : null;
  const value = meter
    ? flow(meter.value)
    : running === null
      ? _("no status")
      : running
        ? on
        : pump
          ? _("off")
          : _("closed");
  const look =
    running === null && !meter ? "unknown" : Math.abs(running ?? meter.value) > 0 ? "on" : "off";
  const [tone, flag] =
    outageFlag(site, ["pump", "valve"], name) ?? switchFlag(site, name, seen, override);
  return {
    ...seen,
    name,
    isPump: Boolean(pump),
    pumps,
    override,
    running,
    value,
    look,
    tone,
    flag,
  };
}

function switchFlag(site, name, seen, override) {
  if (override?.state === "out")
    return ["manual", override.running ? _("partly out of service") : _(FORCED.out)];
  if (hasFailed(site, name)) return ["alarm", _("failed")];
  if (override) return ["manual", _(FORCED[override.state])];
  return seen && seen.running !== null && isFaulty(site, seen)
    ? ["warning", _(QUALITIES[seen.quality])]
    : [];
}

/** Whether there is anything for `restore` to put back in service. */
export const hasFailed = (site, name) =>
  Boolean(
    site.state.pumps[name]?.out_of_service ||
    site.attention?.some((item) => item.asset === name && item.kind === "out_of_service"),
  );
