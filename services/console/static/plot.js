// Series over time, as SVG that stretches to its box. Labels are HTML, so they keep their size.

import { DAY, HOUR, seconds } from "./clock.js";
import { h } from "./dom.js";
import { _ } from "./language.js";

const WIDTH = 1000;
const HEIGHT = 100;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The hours on view: the plan's horizon, after `past` seconds of what happened. */
export function timeline(site, { past = 12 * HOUR, now = site.now } = {}) {
  const ahead = clamp(site.outline.horizon_s, 6 * HOUR, 7 * DAY);
  const minute = now - (now % 60);
  const [from, until] = [minute - past, minute + ahead];
  const step = until - from > 3 * DAY ? DAY : until - from > 40 * HOUR ? 12 * HOUR : 6 * HOUR;
  return timeAxis(site, from, until, minute, step);
}

/** The places of times on a plot, and a tick at each `step` of the site's clock. */
export function timeAxis(site, from, until, now, step) {
  const x = (time) =>
    +clamp((WIDTH * (time - from)) / (until - from), -WIDTH, 2 * WIDTH).toFixed(1);
  const ticks = [];
  for (
    let wall = Math.ceil(site.zone.wall(from) / step) * step;
    wall < site.zone.wall(until);
    wall += step
  ) {
    const time = site.zone.fromWall(wall);
    const isMajor = step === DAY ? wall % (2 * DAY) === 0 : wall % (2 * step) === 0;
    if (time !== null)
      ticks.push({
        time,
        isMajor,
        label: wall % DAY ? site.zone.time(time) : site.zone.weekday(time),
      });
  }
  return { from, until, now, x, ticks };
}

export const scale = (low, high) => (value) =>
  +(HEIGHT * (1 - (value - low) / (high - low || 1))).toFixed(1);

export function plot(time, under, ...over) {
  const upright = (at) => `M${time.x(at)} 0V${HEIGHT}`;
  return h(
    "svg.plot",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true },
    under,
    h("path.grid", { d: time.ticks.map((tick) => upright(tick.time)).join("") }),
    over,
    time.now > time.from && h("path.now", { d: upright(time.now) }),
  );
}

export function axis(time, { sparse = false } = {}) {
  const label = (at, words, kind) =>
    h(
      "span",
      { key: words + (kind ? "" : at), class: kind, style: { left: `${time.x(at) / 10}%` } },
      words,
    );
  const isNowShown = time.now > time.from;
  const fits = ({ time: at, isMajor }) =>
    (isMajor || !sparse) &&
    Math.abs(time.x(at) - WIDTH / 2) < (sparse ? 410 : 465) &&
    (!isNowShown || Math.abs(time.x(at) - time.x(time.now)) > (sparse ? 220 : 110));
  return h(
    "div.axis",
    { "aria-hidden": true },
    time.ticks.filter(fits).map((tick) => label(tick.time, tick.label)),
    isNowShown && label(time.now, _("now"), sparse ? "now" : "present"),
  );
}

/** A path through [time, value] points. A null value breaks it. */
export function line(time, y, points) {
  return points
    .map(([at, value], index) => {
      if (value === null) return "";
      return `${index && points[index - 1][1] !== null ? "L" : "M"}${time.x(at)} ${y(value)}`;
    })
    .join("");
}

/** A path along spans, which are { from, until, value }. */
export function steps(time, y, spans) {
  return spans
    .map(
      ({ from, until, value }, index) =>
        `${spans[index - 1]?.until === from ? "V" : `M${time.x(from)} `}${y(value)}H${time.x(until)}`,
    )
    .join("");
}

export function box(kind, [left, right], [top, bottom], props = {}, title = "") {
  const size = {
    width: Math.max(right - left, 0).toFixed(1),
    height: Math.max(bottom - top, 0).toFixed(1),
  };
  return h("rect", { class: kind, x: left, y: top, ...size, ...props }, title && h("title", title));
}

export const band = (kind, y, low, high) => box(kind, [0, WIDTH], [y(high), y(low)]);

/** Spans between each time and the next. Equal neighbours are joined, and nulls left out. */
export function spansOf(times, values) {
  const spans = [];
  values.forEach((value, index) => {
    const [from, until, last] = [times[index], times[index + 1], spans.at(-1)];
    if (value === null || !(until > from)) return;
    if (last?.value === value && last.until === from) last.until = until;
    else spans.push({ from, until, value });
  });
  return spans;
}

export const within = (spans, from, until) =>
  spans
    .filter((span) => span.until > from && span.from < until)
    .map((span) => ({
      ...span,
      from: Math.max(span.from, from),
      until: Math.min(span.until, until),
    }));

export const valueAt = (spans, time) =>
  spans.find((span) => span.from <= time && time < span.until)?.value;

const parsedTimes = new WeakMap();

/** The times of a plan's or a trend's samples. */
export function timesOf(owner) {
  if (!parsedTimes.has(owner)) {
    const start = owner.start && seconds(owner.start);
    parsedTimes.set(
      owner,
      owner.times?.map(seconds) ?? owner.outcome.times_s.map((after) => start + after),
    );
  }
  return parsedTimes.get(owner);
}
