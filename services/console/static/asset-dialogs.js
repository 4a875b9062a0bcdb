// A pump, a tank or a plant: how it stands, and what an operator can do about it.

import { hasFailed, switchOf, tankOf } from "./assets.js";
import { seconds } from "./clock.js";
import { choices } from "./controls.js";
import { confirmation, open } from "./dialog.js";
import { h } from "./dom.js";
import {
  levelField,
  readForce,
  readReserve,
  reserveText,
  runningField,
  untilFields,
  untilValues,
} from "./forms.js";
import { mayAct } from "./health.js";
import { levelPlot, levelScale, plannedLevels } from "./levels.js";
import { button, facts, notice } from "./parts.js";
import { axis, timeline } from "./plot.js";
import { flow, forcedWords, metres, number, sentence, span } from "./words.js";

const STATES = [
  { value: "on", words: "On", means: "It runs, whatever the price." },
  { value: "off", words: "Off", means: "It stands still." },
  { value: "out", words: "Out of service", means: "It is not available." },
];

const adviceOnly = (site) =>
  site.control.mode === "advisory" ? " The site is advisory, so no order goes to the plant." : "";
const sensor = ({ quality, age_s: age }) =>
  age === null ? quality : `${quality}, ${span(age)} old`;

/** An override or a reserve that someone has set. */
export function heldWords({ zone, now, outline }, held) {
  const what = held.state
    ? forcedWords(held, outline.pumps[held.asset]?.count)
    : `reserve ${metres(held.level_m)}`;
  const until = held.until ? ` until ${zone.when(seconds(held.until), now)}` : "";
  return `${what}${until}, by ${held.by}${held.note ? `: ${held.note}` : ""}`;
}

function troubles(site, name, held) {
  const items = (site.attention ?? []).filter(
    (item) => item.asset === name && item.severity !== "note",
  );
  const offer = (label, dialog) => mayAct() && button(label, () => open(dialog(name)));
  return [
    items.map((item) => notice(item.severity, sentence(item.message, site.names))),
    held &&
      h("div.offer", notice("manual", sentence(heldWords(site, held))), offer("Lift…", liftDialog)),
    hasFailed(site, name) &&
      h(
        "div.offer",
        h("p", "Plans do without it for now."),
        offer("Put back in service…", restoreDialog),
      ),
  ];
}

export const pumpDialog = (site, asset) => ({
  title: `Pump ${asset}`,
  view: pumpView,
  asset,
  state: null,
  running: "1",
  out: "all",
  ...untilValues(site, "2"),
});

function pumpView(site, dialog) {
  const pump = switchOf(site, dialog.asset);
  const reading = (quantity) => site.state.readings[`${pump.name}.${quantity}`];
  const next = site.why?.switches.find(
    (each) => each.asset === pump.name && seconds(each.at) > site.now,
  );
  const { command, words, problem } = readForce(site, dialog);
  const label =
    { on: "Force on", off: "Force off", out: "Take out of service" }[dialog.state] ?? "Force";
  return [
    facts([
      ["Now", pump.value],
      reading("flow") && ["Flow", flow(reading("flow").value)],
      reading("power") && ["Power", `${number(reading("power").value)} kW`],
      ["Status signal", sensor(pump)],
    ]),
    next && h("p", h("b", "Next: "), sentence(next.message, site.names)),
    troubles(site, pump.name, pump.override),
    mayAct() && [
      choices(dialog, "state", "Force it", STATES),
      h("div.fields", runningField(site, dialog), untilFields(site, dialog)),
    ],
    confirmation(site, dialog, problem ?? `${pump.name} will be ${words}.${adviceOnly(site)}`, {
      label,
      command,
      problem,
      done: `${pump.name} is ${words}.`,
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
    troubles(site, tank.name, tank.byHand),
    mayAct() && h("div.fields", levelField(dialog), untilFields(site, dialog, true)),
    confirmation(site, dialog, problem ?? `Plans will keep ${tank.name} above ${words}.`, {
      label: "Set reserve",
      command,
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
      troubles(site, name),
      confirmation(site, dialog, ""),
    ];
  },
});

export const liftDialog = (asset) => ({
  title: `Lift what is set on ${asset}`,
  view(site, dialog) {
    const held = [...site.control.overrides, ...site.control.reserves].filter(
      (each) => each.asset === asset,
    );
    const after = (each) =>
      each.state
        ? `Plans will run ${asset} as they see fit.`
        : `${asset} goes back to the reserve in the site's file.`;
    const problem = held.length ? "" : `Nothing is set on ${asset} any more.`;
    return [
      held.map((each) => notice("manual", sentence(heldWords(site, each)))),
      confirmation(site, dialog, problem || held.map(after).join(" "), {
        label: "Lift",
        command: { action: "lift", asset },
        problem,
        done: `Lifted: ${asset} is planned as usual.`,
      }),
    ];
  },
});

export const restoreDialog = (asset) => ({
  title: `Put ${asset} back in service`,
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      `Plans will count on ${asset} again. A fault that its telemetry still shows is not lifted.`,
      {
        label: "Put back in service",
        command: { action: "restore", asset },
        done: `Plans may call on ${asset} again.`,
      },
    ),
});
