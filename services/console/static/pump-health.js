// Each pump's duty point on its curves, what it uses, and what its wear costs.

import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { empty, legend, panel, sign, unanswered } from "./parts.js";
import { flow, money, number } from "./words.js";

const [WIDTH, HEIGHT, LEFT, BOTTOM, TOP, RIGHT] = [340, 190, 38, 34, 18, 14];
const SOURCES = { measured: "measured", estimated: "estimated", model: "from the model" };
const percent = (share) => `${number(100 * share)} %`;

export function pumpsPage(site) {
  const pumps = Object.entries(site.pumps?.pumps ?? {});
  const key = legend(
    ["maker", site.pumps?.has_curves ? "maker's curve" : "stated duty"],
    ["learnt", "learnt"],
    ["duty", "measured duty point"],
    ["duty hollow", "estimated"],
  );
  return h(
    "main.page",
    panel(
      "pump-health",
      "Pump health",
      [unanswered(site, "pumps"), key],
      pumps.length
        ? h(
            "div.pump-cards.scroller",
            { tabindex: 0, role: "group", "aria-label": "Pumps" },
            pumps.map(([name, pump]) => card(site, name, pump)),
          )
        : empty(site.pumps ? "This site has no pumps." : "Loading the pumps…"),
    ),
  );
}

function card(site, name, pump) {
  const row = (label, value, source) =>
    h("div", h("dt", label), h("dd.live", value), h("dd.soft", source));
  const figure = (label, known, format) =>
    known
      ? row(
          label,
          `${known.source === "measured" ? "" : "≈ "}${format(known.value)}`,
          SOURCES[known.source],
        )
      : row(label, "–", "not known");
  const cost =
    pump.wear_cost_per_year === null
      ? pump.wear_kwh_per_year !== null && `${number(pump.wear_kwh_per_year)} kWh`
      : money(pump.wear_cost_per_year, site.pumps.currency);
  const wear = Object.entries(pump.wear).map(
    ([what, lost]) => `${number(100 * Math.abs(lost), 1)} % ${lost > 0 ? "less" : "more"} ${what}`,
  );
  const remarks = [
    pump.last_ran && `Last ran ${site.zone.when(seconds(pump.last_ran), site.now)}`,
    pump.running > 1 && `usually ${pump.running} pumps together`,
  ];
  return h(
    "article.pump-card",
    { key: name, "aria-label": `Pump ${name}` },
    h("h3.name", { title: name }, `Pump ${name}`),
    h("p.small.soft", remarks.filter(Boolean).join(", ")),
    chart(pump, site.pumps.has_curves),
    h(
      "dl.figures",
      figure("Energy", pump.kwh_per_m3, (value) => `${number(value, 3)} kWh/m³`),
      figure("Efficiency", pump.efficiency, percent),
      figure("Flow", pump.flow_lps, flow),
      figure("Head", pump.head_m, (value) => `${number(value, 1)} m`),
      figure("Power", pump.power_kw, (value) => `${number(value, 1)} kW`),
      row("Cost of wear", cost ? `≈ ${cost} a year` : "–", cost ? SOURCES.estimated : "not known"),
    ),
    h("p", wear.length ? `Learnt: ${wear.join(", ")} than stated.` : "No wear has been learnt."),
    pump.notes.map((words) => h("p.small.soft", sign("note"), " ", words)),
  );
}

/** Round numbers from 0, the last of which is at or above `most`. */
function ticks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 5));
  const step = unit * [1, 2, 5, 10].find((times) => most <= 5 * times * unit);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, n) => +(n * step).toPrecision(6));
}

function chart({ maker_curve: maker, learnt_curve: learnt, flow_lps, head_m }, hasCurves) {
  const duty = flow_lps && head_m && [flow_lps.value, head_m.value];
  const points = [...maker, ...learnt, ...(duty ? [duty] : [])];
  const most = [0, 1].map((axis) => Math.max(0, ...points.map((point) => point[axis])));
  if (!maker.length || !most.every(Boolean))
    return h("p.no-curve.soft", "The file gives no curve or head for this pump.");
  const [flows, heads] = most.map((value) => ticks(value * (hasCurves ? 1 : 1.1)));
  const x = (lps) => +(LEFT + ((WIDTH - LEFT - RIGHT) * lps) / flows.at(-1)).toFixed(1);
  const y = (m) => +(TOP + (HEIGHT - TOP - BOTTOM) * (1 - Math.max(m, 0) / heads.at(-1))).toFixed(1);
  // Stated duty points lie on no one curve, so each is a short upright line.
  const path = (curve) =>
    curve
      .map(([lps, m], n) =>
        hasCurves ? `${n ? "L" : "M"}${x(lps)} ${y(m)}` : `M${x(lps)} ${y(m) - 12}v24`,
      )
      .join("");
  const isMeasured = duty && [flow_lps, head_m].every(({ source }) => source === "measured");
  const label = duty ? `Duty point: ${flow(duty[0])} at ${number(duty[1], 1)} m` : "Pump curve";
  return h(
    "svg.curves",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    h("path.grid", {
      d: [
        ...flows.map((lps) => `M${x(lps)} ${TOP}V${y(0)}`),
        ...heads.map((m) => `M${LEFT} ${y(m)}H${WIDTH - RIGHT}`),
      ].join(""),
    }),
    flows.map((lps) => h("text.under", { x: x(lps), y: y(0) + 14 }, `${lps}`)),
    heads.map((m) => h("text.beside", { x: LEFT - 5, y: y(m) + 4 }, `${m}`)),
    h("text.under", { x: x(flows.at(-1) / 2), y: HEIGHT - 4 }, "Flow (L/s)"),
    h("text", { x: 4, y: 10 }, "Head (m)"),
    h("path.maker", { d: path(maker) }),
    h("path.learnt", { d: path(learnt) }),
    duty && h("circle.duty", { class: !isMeasured && "hollow", cx: x(duty[0]), cy: y(duty[1]), r: 5 }),
  );
}
