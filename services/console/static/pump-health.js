// Each pump's duty point on its curves, what it uses, and what its wear costs.

import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { N_, _ } from "./language.js";
import { empty, legend, panel, sign, unanswered } from "./parts.js";
import { inUnits, unitOf } from "./units.js";
import { exactly, flow, measure, money, nameOf, number } from "./words.js";

const [WIDTH, HEIGHT, LEFT, BOTTOM, TOP, RIGHT] = [340, 190, 38, 34, 18, 14];
const SOURCES = {
  measured: N_("measured"),
  estimated: N_("estimated"),
  model: N_("from the model"),
};
const WEAR = {
  flow: [N_("{percent} % less flow"), N_("{percent} % more flow")],
  head: [N_("{percent} % less head"), N_("{percent} % more head")],
  efficiency: [N_("{percent} % less efficiency"), N_("{percent} % more efficiency")],
};
const percent = (share) => `${number(100 * share)} %`;

export function pumpsPage(site) {
  const pumps = Object.entries(site.pumps?.pumps ?? {});
  const key = legend(
    ["maker", site.pumps?.has_curves ? _("maker's curve") : _("stated duty")],
    ["learnt", _("learnt")],
    ["duty", _("measured duty point")],
    ["duty hollow", _("estimated")],
  );
  return h(
    "main.page",
    panel(
      "pump-health",
      _("Pump health"),
      [unanswered(site, "pumps"), key],
      pumps.length
        ? h(
            "div.pump-cards.scroller",
            { tabindex: 0, role: "group", "aria-label": _("Pumps") },
            pumps.map(([name, pump]) => card(site, name, pump)),
          )
        : empty(site.pumps ? _("This site has no pumps.") : _("Loading the pumps…")),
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
          _(SOURCES[known.source]),
        )
      : row(label, "–", _("not known"));
  const cost =
    pump.wear_cost_per_year === null
      ? pump.wear_kwh_per_year !== null && `${number(pump.wear_kwh_per_year)} kWh`
      : money(pump.wear_cost_per_year, site.pumps.currency);
  const wear = Object.entries(pump.wear).map(([what, lost]) =>
    _(WEAR[what][lost > 0 ? 0 : 1], { percent: number(100 * Math.abs(lost), 1) }),
  );
  const remarks = [
    pump.last_ran &&
      _("Last ran {time}", { time: site.zone.when(seconds(pump.last_ran), site.now) }),
    pump.running > 1 && _("usually {running} pumps together", { running: pump.running }),
  ];
  return h(
    "article.pump-card",
    { key: name, "aria-label": _("Pump {asset}", { asset: nameOf(name) }) },
    h("h3.name", { title: nameOf(name) }, _("Pump {asset}", { asset: nameOf(name) })),
    h("p.small.soft", remarks.filter(Boolean).join(", ")),
    chart(pump, site.pumps.has_curves),
    h(
      "dl.figures",
      figure(_("Energy"), pump.kwh_per_m3, (value) => measure("energy", value, 3)),
      figure(_("Efficiency"), pump.efficiency, percent),
      figure(_("Flow"), pump.flow_lps, flow),
      figure(_("Head"), pump.head_m, (value) => measure("height", value, 1)),
      figure(_("Power"), pump.power_kw, (value) => `${number(value, 1)} kW`),
      row(
        _("Cost of wear"),
        cost ? _("≈ {cost} a year", { cost }) : "–",
        cost ? _(SOURCES.estimated) : _("not known"),
      ),
    ),
    h(
      "p",
      wear.length
        ? _("Learnt: {wear} than stated.", { wear: wear.join(", ") })
        : _("No wear has been learnt."),
    ),
    pump.notes.map((words) => h("p.small.soft", sign("note"), " ", words)),
  );
}

/** Round numbers from 0, the last of which is at or above `most`. */
function ticks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 5));
  const step = unit * [1, 2, 5, 10].find((times) => most <= 5 * times * unit);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, n) => +(n * step).toPrecision(6));
}

function chart({ maker_curve, learnt_curve, flow_lps, head_m }, hasCurves) {
  const converted = ([lps, m]) => [inUnits("flow", lps), inUnits("height", m)];
  const [maker, learnt] = [maker_curve, learnt_curve].map((curve) => curve.map(converted));
  const duty = flow_lps && head_m && converted([flow_lps.value, head_m.value]);
  const points = [...maker, ...learnt, ...(duty ? [duty] : [])];
  const most = [0, 1].map((axis) => Math.max(0, ...points.map((point) => point[axis])));
  if (!maker.length || !most.every(Boolean))
    return h("p.no-curve.soft", _("The file gives no curve or head for this pump."));
  const [flows, heads] = most.map((value) => ticks(value * (hasCurves ? 1 : 1.1)));
  const x = (rate) => +(LEFT + ((WIDTH - LEFT - RIGHT) * rate) / flows.at(-1)).toFixed(1);
  const y = (head) =>
    +(TOP + (HEIGHT - TOP - BOTTOM) * (1 - Math.max(head, 0) / heads.at(-1))).toFixed(1);
  // Stated duty points lie on no one curve, so each is a short upright line.
  const path = (curve) =>
    curve
      .map(([rate, head], n) =>
        hasCurves ? `${n ? "L" : "M"}${x(rate)} ${y(head)}` : `M${x(rate)} ${y(head) - 12}v24`,
      )
      .join("");
  const isMeasured = duty && [flow_lps, head_m].every(({ source }) => source === "measured");
  const label = duty
    ? _("Duty point: {flow} at {head}", {
        flow: flow(flow_lps.value),
        head: measure("height", head_m.value, 1),
      })
    : _("Pump curve");
  return h(
    "svg.curves",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    h("path.grid", {
      d: [
        ...flows.map((rate) => `M${x(rate)} ${TOP}V${y(0)}`),
        ...heads.map((head) => `M${LEFT} ${y(head)}H${WIDTH - RIGHT}`),
      ].join(""),
    }),
    flows.map((rate) => h("text.under", { x: x(rate), y: y(0) + 14 }, exactly(rate))),
    heads.map((head) => h("text.beside", { x: LEFT - 5, y: y(head) + 4 }, exactly(head))),
    h(
      "text.under",
      { x: x(flows.at(-1) / 2), y: HEIGHT - 4 },
      _("Flow ({unit})", { unit: unitOf("flow") }),
    ),
    h("text", { x: 4, y: 10 }, _("Head ({unit})", { unit: unitOf("height") })),
    h("path.maker", { d: path(maker) }),
    h("path.learnt", { d: path(learnt) }),
    duty &&
      h("circle.duty", { class: !isMeasured && "hollow", cx: x(duty[0]), cy: y(duty[1]), r: 5 }),
  );
}
