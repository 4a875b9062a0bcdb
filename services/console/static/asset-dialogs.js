// The dialogs of a pump, a tank and a plant: its state, and the operator's overrides.

import { hasFailed, switchOf, tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { confirmation, open } from "./dialog.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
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
import { flow, forcedWords, metres, number, sentence, span } from "./words.js";

const STATES = [
  { value: "on", words: "On", means: "It runs, whatever the price." },
  { value: "off", words: "Off", means: "It stays stopped." },
  { value: "out", words: "Out of service", means: "It stays out until someone puts it back." },
];

export const NO_END = "until it is removed";

const adviceOnly = (site) =>
  site.control.mode === "advisory" ? " The site is advisory, so no order goes to the plant." : "";
const sensor = ({ quality, age_s: age }) =>
  age === null ? quality : `${quality}, ${span(age)} old`;

/** An override or a reserve that someone has set. */
export function overrideWords({ zone, now, outline }, held) {
  const what = held.state
    ? forcedWords(held, outline.pumps[held.asset]?.count)
    : `reserve ${metres(held.level_m)}`;
  const until = held.until ? ` until ${zone.when(seconds(held.until), now)}` : "";
  return `${what}${until}, by ${held.by}${held.note ? `: ${held.note}` : ""}`;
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
        offer("Remove override…", removeOverrideDialog),
      ),
    !isOut &&
      hasFailed(site, name) &&
      h(
        "div.offer",
        h("p", "Plans do not use it for now."),
        offer("Put back in service…", restoreDialog),
      ),
    items.some((item) => isDisbelieved(site, item)) &&
      h(
        "div.offer",
        h("p", "Plans do not use this reading for now."),
        offer("Trust the sensor…", trustDialog),
      ),
    kind !== "pump" &&
      !isOut &&
      h("div.offer", offer("Take out of service…", () => outageDialog(site, kind, name))),
  ];
}

export const pumpDialog = (site, asset) => ({
  title: `Pump ${asset}`,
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
      ["Now", pump.value],
      reading("flow") && ["Flow", flow(reading("flow").value)],
      reading("power") && ["Power", `${number(reading("power").value)} kW`],
      ["Status signal", sensor(pump)],
    ]),
    next && h("p", h("b", "Next: "), sentence(next.message, site.names)),
    assetNotices(site, "pump", pump.name, pump.override),
    mayAct() && choices(dialog, "state", "Override", STATES),
    dialog.state === "out" ? outageForm(site, dialog, "pump") : forceForm(site, dialog),
  ];
}

function forceForm(site, dialog) {
  const { command, words, problem } = readForce(site, dialog);
  return [
    dialog.state && h("div.fields", runningField(site, dialog), untilFields(site, dialog)),
    confirmation(site, dialog, problem ?? `${dialog.asset} will be ${words}.${adviceOnly(site)}`, {
      label: { on: "Force on", off: "Force off" }[dialog.state] ?? "Force",
      command,
      hasPreview: true,
      problem,
      done: `${dialog.asset} is ${words}.`,
    }),
  ];
}

export const tankDialog = (site, asset) => ({
  title: `Tank ${asset}`,
  view: tankView,
  asset,
  level: reserveText(site, asset),
  ...untilValues(site, "ever"),
});

function tankView(site, dialog) {
  const [tank, time] = [tankOf(site, dialog.asset), timeline(site)];
  const lowest = plannedLevels(site.plan, tank.name, time.now).sort((a, b) => a[1] - b[1])[0];
  const mark = (level) =>
    h("span", { style: { top: `${levelScale(tank)(level)}%` } }, metres(level));
  const { command, words, problem } = readReserve(site, dialog);
  return [
    facts([
      ["Level", tank.value + (tank.isEstimated ? ` ± ${metres(tank.sigma_m)}` : "")],
      ["Reserve", metres(tank.reserve)],
      lowest && [
        "Lowest planned",
        `${metres(lowest[1])} at ${site.zone.when(lowest[0], site.now)}`,
      ],
      ["Sensor", sensor(tank)],
    ]),
    h(
      "div.large",
      h("div.scale", mark(tank.max_level_m), mark(tank.reserve)),
      h("span.chart", levelPlot(site, tank, time, site.plan)),
      h("span"),
      axis(time),
    ),
    assetNotices(site, "tank", tank.name, tank.manualReserve),
    mayAct() && h("div.fields", levelField(dialog), untilFields(site, dialog, NO_END)),
    confirmation(site, dialog, problem ?? `Plans will keep ${tank.name} above ${words}.`, {
      label: "Set reserve",
      command,
      hasPreview: dialog.level !== reserveText(site, tank.name),
      problem,
      done: `The reserve of ${tank.name} is ${words}.`,
    }),
  ];
}

export const plantDialog = (_, name) => ({
  title: `Plant ${name}`,
  view(site, dialog) {
    const [meter, { capacity_lps: capacity }] = [
      site.state.readings[`${name}.flow`],
      site.outline.plants[name],
    ];
    return [
      facts([
        ["Flow", meter ? flow(meter.value) : "no meter"],
        capacity && ["Capacity", flow(capacity)],
        meter && ["Today", `${number(site.state.today_m3[name] ?? 0)} m³`],
        meter && ["Meter", sensor(meter)],
      ]),
      assetNotices(site, "plant", name),
      confirmation(site, dialog, ""),
    ];
  },
});

export const removeOverrideDialog = (asset) => ({
  title: `Remove the override on ${asset}`,
  view(site, dialog) {
    const held = [...site.control.overrides, ...site.control.reserves].filter(
      (each) => each.asset === asset,
    );
    const after = (each) =>
      each.state
        ? `Plans will control ${asset} again.`
        : `${asset} goes back to the reserve in the site's file.`;
    const problem = held.length ? "" : `There is no override on ${asset} now.`;
    return [
      held.map((each) => notice("manual", sentence(overrideWords(site, each)))),
      confirmation(site, dialog, problem || held.map(after).join(" "), {
        label: "Remove override",
        command: { action: "lift", asset },
        hasPreview: true,
        problem,
        done: `Override removed. Plans control ${asset} again.`,
      }),
    ];
  },
});

export const restoreDialog = (asset) => ({
  title: `Put ${asset} back in service`,
  view: (site, dialog) => [
    site.control.outages
      .filter((each) => each.has_begun && each.asset === asset)
      .map((each) => outageNotice(site, each)),
    confirmation(
      site,
      dialog,
      `Plans will use ${asset} again, unless its telemetry still shows a fault.`,
      {
        label: "Put back in service",
        command: { action: "restore", kind: site.outline.pumps[asset] ? "pump" : "plant", asset },
        done: `Plans may use ${asset} again.`,
      },
    ),
  ],
});

/** Whether an item is about a level sensor that the twin has ruled out. */
export const isDisbelieved = (site, { kind, asset }) =>
  (kind === "sensor" || kind === "level_unknown") && site.state.tanks[asset]?.is_ruled_out;

export const trustDialog = (asset) => ({
  title: `Trust the level sensor of ${asset}`,
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      "Check the level on site first. Plans will use the reading in place of the estimate.",
      {
        label: "Trust the sensor",
        command: { action: "restore", kind: "tank", asset },
        done: `Plans use the level sensor of ${asset} again.`,
      },
    ),
});

// The fields of an override or a reserve, for real or in a what-if. Each `read…` gives the
// `command` and its `words`, or else the `problem`.

export function runningField(site, form) {
  const pumps = site.outline.pumps[form.asset].count;
  const options = Array.from({ length: pumps }, (_, index) => [
    `${index + 1}`,
    `${index + 1} of ${pumps}`,
  ]);
  if (form.state === "out") return pumpsOutField(form, pumps);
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
