// Each tank's level, measured and predicted, within its band.

import { tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { _ } from "./language.js";
import { empty, legend, panel, sign, unanswered } from "./parts.js";
import { axis, band, line, plot, scale, timesOf } from "./plot.js";
import { height, nameOf, number } from "./words.js";

export function levelsPanel(site, time, choose) {
  const tanks = Object.keys(site.state.tanks).map((name) => tankOf(site, name));
  const rows = tanks.length <= 5 ? 1 : tanks.length <= 16 ? 2 : 3;
  const style = { "--columns": Math.min(Math.ceil(tanks.length / rows), 11) };
  // Among many charts there is no room for the word beside a long name.
  const hasRoom = rows === 1 || tanks.every(({ name }) => nameOf(name).length <= 8);
  const title = ({ name }) =>
    hasRoom && nameOf(name) === name ? _("Tank {asset}:", { asset: name }) : `${nameOf(name)}:`;
  const key = legend(
    ["measured", _("measured")],
    ["estimated", _("estimated")],
    ["planned", _("planned")],
    ["reserve", _("reserve")],
    tanks.some((tank) => tank.drought_bands.length) && ["drought", _("drought bands")],
  );
  return panel(
    "levels",
    _("Tank levels"),
    [unanswered(site, "trend"), key],
    tanks.length
      ? h(
          "div.tanks.scroller",
          { class: tanks.length > 16 && "dense", style },
          tanks.map((tank) =>
            h(
              "button.tank",
              {
                key: tank.name,
                class: tank.tone,
                type: "button",
                onclick: () => choose("tank", tank.name),
              },
              h("span.name", { title: nameOf(tank.name) }, title(tank)),
              h("span.value.live", tank.value),
              h("span.unseen", ", ", _("reserve {level}", { level: height(tank.reserve) })),
              h(
                "span.chart",
                levelPlot(site, tank, time, site.plan),
                levelMarks(tank),
                fullness(tank),
              ),
              tank.flag
                ? h("span.tag", sign(tank.tone), tank.flag)
                : axis(time, { sparse: tanks.length > 2 }),
            ),
          ),
        )
      : empty(_("This site has no tanks.")),
  );
}

const fullness = ({ filled }) =>
  filled !== null &&
  h("span.fullness.live", _("{percent} % full", { percent: number(100 * filled) }));

export function plannedLevels(plan, name, from) {
  const [times, levels] = [plan ? timesOf(plan) : [], plan?.outcome.levels_m[name] ?? []];
  const points = levels.map((level, index) => [times[index], level]);
  const next = points.findIndex(([at]) => at > from);
  if (next === -1) return [];
  if (next === 0) return points;
  const [[before, low], [after, high]] = points.slice(next - 1);
  return [[from, low + ((high - low) * (from - before)) / (after - before)], ...points.slice(next)];
}

export function levelScale(tank) {
  const room = 0.05 * (tank.max_level_m - tank.min_level_m);
  return scale(tank.min_level_m - room, tank.max_level_m + room);
}

/** The working range, a reservoir's drought bands, and the reserve. Lower bands are darker. */
export function levelBands(tank) {
  const y = levelScale(tank);
  return [
    band("band", y, tank.reserve, tank.max_level_m),
    tank.drought_bands.map((each) => band("drought", y, tank.min_level_m, each.below_m)),
    band("reserve", y, tank.min_level_m, tank.reserve),
  ];
}

/** The scale, to lay over a plot: the top, the reserve and the bottom, and the drought bands. */
export function levelMarks(tank) {
  const y = levelScale(tank);
  const mark = (kind, level, words, title) =>
    h("span.level-mark", { class: kind, title, style: { top: `${y(level)}%` } }, words);
  const isApart = y(tank.min_level_m) - y(tank.reserve) > 30 && y(tank.reserve) > 35;
  return h(
    "span",
    { "aria-hidden": true },
    mark("under", tank.max_level_m, height(tank.max_level_m)),
    isApart && mark("over", tank.reserve, height(tank.reserve)),
    mark("over", tank.min_level_m, height(tank.min_level_m)),
    tank.drought_bands.map(({ name, below_m: level, supply }) =>
      mark(
        "under stage",
        level,
        name,
        _("Below {level}, the reservoir gives {percent} % of its supply.", {
          level: height(level),
          percent: number(100 * supply),
        }),
      ),
    ),
  );
}

/** Lines through [time, level, isEstimated]. A stretch is an estimate if either of its ends is. */
export function pastPaths(time, y, past) {
  const isEstimate = (index) => past[index - 1]?.[2] || past[index][2] || past[index + 1]?.[2];
  const estimated = past.map(([at, level], index) => [at, isEstimate(index) ? level : null]);
  const measured = past.map(([at, level, isEstimated]) => [at, isEstimated ? null : level]);
  return [
    h("path.estimated", { d: line(time, y, estimated) }),
    h("path.measured", { d: line(time, y, measured) }),
  ];
}

/** With a `candidate`, its levels are drawn over those of the plan. */
export function levelPlot(site, tank, time, plan, candidate) {
  const y = levelScale(tank);
  const path = (kind, points) => h("path", { class: kind, d: line(time, y, points) });
  const past = time.now > time.from ? pastLevels(site, tank) : [];
  return plot(
    time,
    levelBands(tank),
    pastPaths(time, y, past),
    path("planned", plannedLevels(plan, tank.name, time.now)),
    candidate && path("candidate", plannedLevels(candidate, tank.name, time.now)),
    past.length > 0 && tank.level_m !== null && path("dot", [past.at(-1), past.at(-1)]),
  );
}

function pastLevels({ trend, state, now }, tank) {
  if (!state.time) return [];
  const newest = [
    tank.isEstimated || !tank.time ? now - (now % 60) : seconds(tank.time),
    tank.level_m,
    tank.isEstimated,
  ];
  const samples = (trend?.levels_m[tank.name] ?? []).map((level, index) => [
    timesOf(trend)[index],
    level,
    trend.estimated[tank.name]?.[index],
  ]);
  return [...samples.filter(([at]) => at < newest[0]), newest];
}
