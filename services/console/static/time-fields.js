// The fields that say when something begins and ends, on the site's clock.

import { HOUR, iso, seconds } from "./clock.js";
import { _ } from "./language.js";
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
export function untilFields(site, form, noEnd, label = _("How long")) {
  const options = [
    ...(noEnd ? [["ever", noEnd]] : []),
    ...HOURS.map((hours) => [`${hours}`, _("for {span}", { span: span(hours * HOUR) })]),
    ["time", _("until a time…")],
  ];
  return [
    field(label, select(form, "lasts", options)),
    form.lasts === "time" &&
      field(_("Until ({zone})", { zone: site.zone.name }), input(form, "until", DATE_AND_TIME)),
  ];
}

export const fromFields = (site, form) => [
  field(
    _("Begins"),
    select(form, "begins", [
      ["now", _("now")],
      ["time", _("at a time…")],
    ]),
  ),
  form.begins === "time" &&
    field(_("From ({zone})", { zone: site.zone.name }), input(form, "from", DATE_AND_TIME)),
];

/** Hours count from `start`. It gives `until` and its `words`, or else the `problem`. */
export function readUntil(site, form, start = site.now) {
  if (form.lasts === "ever") return { words: _("until it is removed") };
  const { time, problem } =
    form.lasts === "time"
      ? readTime(site, form.until)
      : { time: Math.ceil(start / 60) * 60 + form.lasts * HOUR };
  if (problem) return { problem };
  if (time <= start) return { problem: _("The end must be later than the start.") };
  return { until: iso(time), words: _("until {time}", { time: site.zone.when(time, site.now) }) };
}

/** It gives `from` and `until`, which may each be left out, or else the `problem`. */
export function readPeriod(site, form) {
  const { time, problem } = form.begins === "time" ? readTime(site, form.from) : {};
  if (problem) return { problem };
  return { from: time && iso(time), ...readUntil(site, form, time) };
}

function readTime({ zone, now }, text) {
  const wall = seconds(`${text}Z`);
  if (Number.isNaN(wall)) return { problem: _("Give a complete date and time.") };
  const time = zone.fromWall(wall);
  if (time === null) return { problem: _("The site's clocks skip that time.") };
  if (time > now) return { time };
  return {
    problem: _("That time has passed: it is {time} at the site.", {
      time: `${zone.day(now)} ${zone.time(now)}`,
    }),
  };
}
