// The dialogs of a pump, a tank and a plant: its state, and the operator's overrides.

import { hasFailed, switchOf, tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { confirmation, open } from "./dialog.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { N_, _ } from "./language.js";
import { levelPlot, levelScale, plannedLevels } from "./levels.js";
import {
  endButton,
  outageDialog,
  outageForm,
  outageNotice,
  outageOf,
  outageValues,
  pumpsOutField,
} from "./outages.js";
import { button, choices, facts, field, input, notice, select } from "./parts.js";
import { axis, timeline } from "./plot.js";
import { readUntil, untilFields, untilValues } from "./time-fields.js";
import { fromUnits, inUnits, unitOf } from "./units.js";
import {
  QUALITIES,
  flow,
  forcedWords,
  height,
  nameOf,
  number,
  sentence,
  span,
  volume,
} from "./words.js";

const STATES = [
  { value: "on", words: N_("On"), means: N_("It runs, whatever the price.") },
  { value: "off", words: N_("Off"), means: N_("It stays stopped.") },
  {
    value: "out",
    words: N_("Out of service"),
    means: N_("It stays out until someone puts it back."),
  },
];

export const NO_END = N_("until it is removed");

const adviceOnly = (site) =>
  site.control.mode === "advisory"
    ? ` ${_("The site is advisory, so no order goes to the plant.")}`
    : "";
const sensor = ({ quality, age_s: age }) =>
  [_(QUALITIES[quality]), age !== null && _("{span} old", { span: span(age) })]
    .filter(Boolean)
    .join(", ");

/** An override or a reserve that someone has set. */
export function overrideWords({ zone, now, outline }, held) {
  const what = held.state
    ? forcedWords(held, outline.pumps[held.asset]?.count)
    : _("reserve {level}", { level: height(held.level_m) });
  const [time, by] = [held.until && zone.when(seconds(held.until), now), held.by];
  const words = time
    ? _("{override} until {time}, by {by}", { override: what, time, by })
    : _("{override}, by {by}", { override: what, by });
  return held.note ? `${words}: ${held.note}` : words;
}

function assetNotices(site, kind, name, held) {
  const items = (site.attention ?? []).filter(
    (item) => item.asset === name && item.severity !== "note" && item.kind !== "outage_overdue",
  );
  const offer = (label, dialog) => mayAct() && button(label, () => open(dialog(name)));
  const outages = site.control.outages.filter((each) => each.kind === kind && each.asset === name);
  const isOut = Boolean(outageOf(site, kind, name));
  return [
    outages.map((each) => h("div.offer", outageNotice(site, each), endButton(site, each))),
    items.map((item) => notice(item.severity, sentence(item.message, site.names))),
    held &&
      h(
        "div.offer",
        notice("manual", sentence(overrideWords(site, held))),
        offer(_("Remove override…"), removeOverrideDialog),
      ),
    !isOut &&
      hasFailed(site, name) &&
      h(
        "div.offer",
        h("p", _("Plans do not use it for now.")),
        offer(_("Put back in service…"), restoreDialog),
      ),
    items.some((item) => isDisbelieved(site, item)) &&
      h(
        "div.offer",
        h("p", _("Plans do not use this reading for now.")),
        offer(_("Trust the sensor…"), trustDialog),
      ),
    kind !== "pump" &&
      !isOut &&
      h(
        "div.offer",
        offer(_("Take out of service…"), () => outageDialog(site, kind, name)),
      ),
  ];
}

export const pumpDialog = (site, asset) => ({
  title: _("Pump {asset}", { asset: nameOf(asset) }),
  view: pumpView,
  asset,
  state: null,
  running: "1",
  ...outageValues(site),
});

function pumpView(site, dialog) {
  const pump = switchOf(site, dialog.asset);
  const reading = (quantity) => site.state.readings[`${pump.name}.${quantity}`];
  const next = site.why?.switches.find(
    (each) => each.asset === pump.name && seconds(each.at) > site.now,
  );
  // Only an outage may have no end.
  if (["on", "off"].includes(dialog.state) && dialog.lasts === "ever") dialog.lasts = "2";
  return [
    facts([
      [_("Now"), pump.value],
      reading("flow") && [_("Flow"), flow(reading("flow").value)],
      reading("power") && [_("Power"), `${number(reading("power").value)} kW`],
      [_("Status signal"), sensor(pump)],
    ]),
    next && h("p", h("b", _("Next:")), " ", sentence(next.message, site.names)),
    assetNotices(site, "pump", pump.name, pump.override),
    mayAct() &&
      choices(
        dialog,
        "state",
        _("Override"),
        STATES.map(({ value, words, means }) => ({ value, words: _(words), means: _(means) })),
      ),
    dialog.state === "out" ? outageForm(site, dialog, "pump") : forceForm(site, dialog),
  ];
}

function forceForm(site, dialog) {
  const { command, words, problem } = readForce(site, dialog);
  const values = { asset: nameOf(dialog.asset), override: words };
  return [
    dialog.state && h("div.fields", runningField(site, dialog), untilFields(site, dialog)),
    confirmation(
      site,
      dialog,
      problem ?? _("{asset} will be {override}.", values) + adviceOnly(site),
      {
        label: { on: _("Force on"), off: _("Force off") }[dialog.state] ?? _("Force"),
        command,
        hasPreview: true,
        problem,
        done: _("{asset} is {override}.", values),
      },
    ),
  ];
}

export const tankDialog = (site, asset) => ({
  title: _("Tank {asset}", { asset: nameOf(asset) }),
  view: tankView,
  asset,
  level: reserveText(site, asset),
  ...untilValues(site, "ever"),
});

function tankView(site, dialog) {
  const [tank, time] = [tankOf(site, dialog.asset), timeline(site)];
  const lowest = plannedLevels(site.plan, tank.name, time.now).sort((a, b) => a[1] - b[1])[0];
  const mark = (level) =>
    h("span", { style: { top: `${levelScale(tank)(level)}%` } }, height(level));
  const { command, words: reserve, problem } = readReserve(site, dialog);
  return [
    facts([
      [_("Level"), tank.value + (tank.isEstimated ? ` ± ${height(tank.sigma_m)}` : "")],
      [_("Reserve"), height(tank.reserve)],
      lowest && [
        _("Lowest planned"),
        _("{level} at {time}", {
          level: height(lowest[1]),
          time: site.zone.when(lowest[0], site.now),
        }),
      ],
      [_("Sensor"), sensor(tank)],
    ]),
    h(
      "div.large",
      h("div.scale", mark(tank.max_level_m), mark(tank.reserve)),
      h("span.chart", levelPlot(site, tank, time, site.plan)),
      h("span"),
      axis(time),
    ),
    assetNotices(site, "tank", tank.name, tank.manualReserve),
    mayAct() && h("div.fields", levelField(dialog), untilFields(site, dialog, _(NO_END))),
    confirmation(
      site,
      dialog,
      problem ??
        _("Plans will keep {asset} above {reserve}.", { asset: nameOf(tank.name), reserve }),
      {
        label: _("Set reserve"),
        command,
        hasPreview: dialog.level !== reserveText(site, tank.name),
        problem,
        done: _("The reserve of {asset} is {reserve}.", { asset: nameOf(tank.name), reserve }),
      },
    ),
  ];
}

export const plantDialog = (_site, name) => ({
  title: _("Plant {asset}", { asset: nameOf(name) }),
  view(site, dialog) {
    const [meter, { capacity_lps: capacity }] = [
      site.state.readings[`${name}.flow`],
      site.outline.plants[name],
    ];
    return [
      facts([
        [_("Flow"), meter ? flow(meter.value) : _("no meter")],
        capacity && [_("Capacity"), flow(capacity)],
        meter && [_("Today"), volume(site.state.today_m3[name] ?? 0)],
        meter && [_("Meter"), sensor(meter)],
      ]),
      assetNotices(site, "plant", name),
      confirmation(site, dialog, ""),
    ];
  },
});

export const removeOverrideDialog = (asset) => ({
  title: _("Remove the override on {asset}", { asset: nameOf(asset) }),
  view(site, dialog) {
    const held = [...site.control.overrides, ...site.control.reserves].filter(
      (each) => each.asset === asset,
    );
    const after = (each) =>
      each.state
        ? _("Plans will control {asset} again.", { asset: nameOf(asset) })
        : _("{asset} goes back to the reserve in the site's file.", { asset: nameOf(asset) });
    const problem = held.length
      ? ""
      : _("There is no override on {asset} now.", { asset: nameOf(asset) });
    return [
      held.map((each) => notice("manual", sentence(overrideWords(site, each)))),
      confirmation(site, dialog, problem || held.map(after).join(" "), {
        label: _("Remove override"),
        command: { action: "lift", asset },
        hasPreview: true,
        problem,
        done: _("Override removed. Plans control {asset} again.", { asset: nameOf(asset) }),
      }),
    ];
  },
});

export const restoreDialog = (asset) => ({
  title: _("Put {asset} back in service", { asset: nameOf(asset) }),
  view: (site, dialog) => [
    site.control.outages
      .filter((each) => each.has_begun && each.asset === asset)
      .map((each) => outageNotice(site, each)),
    confirmation(
      site,
      dialog,
      _("Plans will use {asset} again, unless its telemetry still shows a fault.", {
        asset: nameOf(asset),
      }),
      {
        label: _("Put back in service"),
        command: { action: "restore", kind: site.outline.pumps[asset] ? "pump" : "plant", asset },
        done: _("Plans may use {asset} again.", { asset: nameOf(asset) }),
      },
    ),
  ],
});

/** Whether an item is about a level sensor that the twin has ruled out. */
export const isDisbelieved = (site, { kind, asset }) =>
  (kind === "sensor" || kind === "level_unknown") && site.state.tanks[asset]?.is_ruled_out;

export const trustDialog = (asset) => ({
  title: _("Trust the level sensor of {asset}", { asset: nameOf(asset) }),
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      _("Check the level on site first. Plans will use the reading in place of the estimate."),
      {
        label: _("Trust the sensor"),
        command: { action: "restore", kind: "tank", asset },
        done: _("Plans use the level sensor of {asset} again.", { asset: nameOf(asset) }),
      },
    ),
});

// The fields of an override or a reserve, for real or in a what-if. Each `read…` gives the
// `command` and its `words`, or else the `problem`.

export function runningField(site, form) {
  const pumps = site.outline.pumps[form.asset].count;
  const options = Array.from({ length: pumps }, (_none, index) => [
    `${index + 1}`,
    _("{some} of {count}", { some: index + 1, count: pumps }),
  ]);
  if (form.state === "out") return pumpsOutField(form, pumps);
  return pumps > 1 && form.state === "on" && field(_("Pumps on"), select(form, "running", options));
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
    words: state && `${forcedWords({ state, running }, pumps)} ${words}`,
    problem: state ? problem : _("Choose on, off or out of service."),
  };
}

export const reserveText = (site, tank) =>
  number(inUnits("height", tankOf(site, tank).reserve), 2, false);

export const levelField = (form) =>
  field(
    _("Reserve ({unit})", { unit: unitOf("height") }),
    input(form, "level", { inputmode: "decimal", size: 6 }),
  );

export function readReserve(site, form) {
  const { min_level_m: low, max_level_m: high } = tankOf(site, form.asset);
  const { until, words, problem } = readUntil(site, form);
  const typed = /^\d+([.,]\d+)?$/.test(form.level.trim())
    ? Number(form.level.replace(",", "."))
    : NaN;
  // The lowest level is shown rounded, and must be taken as it is shown.
  const isLowest = typed === +inUnits("height", low).toFixed(2);
  const level = isLowest ? low : +fromUnits("height", typed).toFixed(6);
  return {
    command: { action: "reserve", asset: form.asset, level_m: level, until },
    words: `${height(level)} ${words}`,
    problem:
      level >= low && level < high
        ? problem
        : _("Give a level from {low} to below {high}.", { low: height(low), high: height(high) }),
  };
}
