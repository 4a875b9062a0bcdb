// The fields that say when something begins and ends, on the site's clock.

import { HOUR, iso, seconds } from "./clock.js";
import { field, input, select } from "./parts.js";
import { span } from "./words.js";

const HOURS = [1, 2, 4, 8, 12, 24, 72];
const DATE_AND_TIME = { type: "datetime-local", max: "9999-12-31T23:59" };

export const untilValues = (site, lasts) => ({
  lasts,
  until: site.zone.field(site.now + 4 * HOUR),
});

export const fromValues = (site) => ({
  begins: "now",
  from: site.zone.field(Math.ceil(site.now / HOUR + 1) * HOUR),
});

/** With `noEnd`, the words of that choice, the end may be left open. */
export function untilFields(site, form, noEnd, label = "How long") {
  const options = [
    ...(noEnd ? [["ever", noEnd]] : []),
    ...HOURS.map((hours) => [`${hours}`, `for ${span(hours * HOUR)}`]),
    ["time", "until a time…"],
  ];
  return [
    field(label, select(form, "lasts", options)),
    form.lasts === "time" &&
      field(`Until (${site.zone.name})`, input(form, "until", DATE_AND_TIME)),
  ];
}

export const fromFields = (site, form) => [
  field(
    "Begins",
    select(form, "begins", [
      ["now", "now"],
      ["time", "at a time…"],
    ]),
  ),
  form.begins === "time" && field(`From (${site.zone.name})`, input(form, "from", DATE_AND_TIME)),
];

/** Hours count from `start`. It gives `until` and its `words`, or else the `problem`. */
export function readUntil(site, form, start = site.now) {
  if (form.lasts === "ever") return { words: "until it is removed" };
  const { time, problem } =
    form.lasts === "time"
      ? readTime(site, form.until)
      : { time: Math.ceil(start / 60) * 60 + form.lasts * HOUR };
  if (problem) return { problem };
  if (time <= start) return { problem: "The end must be later than the start." };
  return { until: iso(time), words: `until ${site.zone.when(time, site.now)}` };
}

/** It gives `from` and `until`, which may each be left out, or else the `problem`. */
export function readPeriod(site, form) {
  const { time, problem } = form.begins === "time" ? readTime(site, form.from) : {};
  if (problem) return { problem };
  return { from: time && iso(time), ...readUntil(site, form, time) };
}

function readTime({ zone, now }, text) {
  const wall = seconds(`${text}Z`);
  if (Number.isNaN(wall)) return { problem: "Give a complete date and time." };
  const time = zone.fromWall(wall);
  if (time === null) return { problem: "The site's clocks skip that time." };
  if (time > now) return { time };
  return { problem: `That time has passed: it is ${zone.day(now)} ${zone.time(now)} at the site.` };
}
