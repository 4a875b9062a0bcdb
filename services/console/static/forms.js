// The fields of an override or a reserve, for real or in a what-if. Each `read…` gives the
// `command` and its `words`, or else the `problem`.

import { tankOf } from "./assets.js";
import { HOUR, iso, seconds } from "./clock.js";
import { field, input, select } from "./controls.js";
import { forcedWords, metres, number, span } from "./words.js";

const HOURS = [1, 2, 4, 8, 12, 24, 72];

export const untilValues = (site, lasts) => ({
  lasts,
  until: site.zone.field(site.now + 4 * HOUR),
});

export function untilFields(site, form, mayLast) {
  const options = [
    ...HOURS.map((hours) => [`${hours}`, `for ${span(hours * HOUR)}`]),
    ["time", "until a time…"],
  ];
  return [
    field(
      "How long",
      select(form, "lasts", mayLast ? [["ever", "until it is lifted"], ...options] : options),
    ),
    form.lasts === "time" &&
      field(
        `Until (${site.zone.name})`,
        input(form, "until", { type: "datetime-local", max: "9999-12-31T23:59" }),
      ),
  ];
}

function readUntil({ zone, now }, form) {
  if (form.lasts === "ever") return { words: "until it is lifted" };
  const wall = seconds(`${form.until}Z`);
  if (form.lasts === "time" && Number.isNaN(wall))
    return { problem: "Give a whole date and time." };
  const time =
    form.lasts === "time" ? zone.fromWall(wall) : Math.ceil(now / 60) * 60 + form.lasts * HOUR;
  if (time === null) return { problem: "The site's clocks skip that time." };
  if (time <= now)
    return {
      problem: `That time has passed: it is ${zone.day(now)} ${zone.time(now)} at the site.`,
    };
  return { until: iso(time), words: `until ${zone.when(time, now)}` };
}

export function runningField(site, form) {
  const pumps = site.outline.pumps[form.asset].count;
  const options = Array.from({ length: pumps }, (_, index) => [
    `${index + 1}`,
    `${index + 1} of ${pumps}`,
  ]);
  if (pumps > 1 && form.state === "out")
    return field(
      "Pumps out",
      select(form, "out", [["all", `all ${pumps}`], ...options.slice(0, -1)]),
    );
  return pumps > 1 && form.state === "on" && field("Pumps on", select(form, "running", options));
}

export function readForce(site, form) {
  const { asset, state } = form;
  const { until, words, problem } = readUntil(site, form);
  const pumps = site.outline.pumps[asset].count;
  const running =
    pumps > 1
      ? { on: Math.min(form.running, pumps), out: form.out < pumps ? pumps - form.out : undefined }[
          state
        ]
      : undefined;
  return {
    command: { action: "force", asset, state, until, running },
    words: `${forcedWords({ state, running }, pumps)} ${words}`,
    problem: state ? problem : "Choose on, off or out of service.",
  };
}

export const reserveText = (site, tank) => number(tankOf(site, tank).reserve, 2).replace(",", "");

export const levelField = (form) =>
  field("Reserve (m)", input(form, "level", { inputmode: "decimal", size: 6 }));

export function readReserve(site, form) {
  const { min_level_m: low, max_level_m: high } = tankOf(site, form.asset);
  const { until, words, problem } = readUntil(site, form);
  const level = /^\d+([.,]\d+)?$/.test(form.level.trim())
    ? Number(form.level.replace(",", "."))
    : NaN;
  return {
    command: { action: "reserve", asset: form.asset, level_m: level, until },
    words: `${metres(level)} ${words}`,
    problem:
      level >= low && level < high
        ? problem
        : `Give a level from ${metres(low)} to below ${metres(high)}.`,
  };
}
