// A plan for something that is only supposed. It is shown, and goes nowhere else.

import { post, sitePath } from "./api.js";
import { comparison } from "./comparison.js";
import { field, input, select } from "./controls.js";
import { close, failure } from "./dialog.js";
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
import { hindrance } from "./health.js";
import { button, empty, notice } from "./parts.js";
import { setter } from "./store.js";
import { FORCED } from "./words.js";

const PATIENCE_MS = 600_000;

export const whatIfDialog = () => ({
  title: "What if…",
  kind: "wide",
  view,
  demand: "100",
  changes: [],
  result: null,
});

function view(site, dialog) {
  const { problem, ...question } = read(site, dialog);
  const { result, isBusy, refusal } = dialog;
  const hindered = hindrance(site, true);
  return [
    suppositions(site, dialog),
    h(
      "div",
      { role: "status" },
      isBusy && empty("Solving…"),
      result &&
        h(
          "p.unpublished",
          h("b", "What-if, not published. "),
          `Nothing goes to the plant. Supposed: ${result.words}.`,
        ),
    ),
    result && comparison(site, result.plan, "What-if", result.seen),
    h(
      "footer",
      h(
        "div",
        { role: "alert" },
        refusal
          ? notice("alarm", refusal)
          : (hindered || problem) && notice("warning", hindered || problem),
      ),
      h(
        "div.buttons",
        button("Close", close),
        button("Try it", () => solve(site, dialog, question), {
          class: "primary",
          off: isBusy ? "Solving…" : hindered || problem,
        }),
      ),
    ),
  ];
}

function suppositions(site, dialog) {
  const [pumps, tanks] = [site.outline.pumps, site.state.tanks].map(Object.keys);
  const add = (label, names, values) =>
    names.length > 0 &&
    button(
      label,
      setter(dialog, () => ({
        changes: [...dialog.changes, { key: performance.now(), asset: names[0], ...values() }],
      })),
    );
  const asset = (label, change, names) =>
    field(
      label,
      select(
        change,
        "asset",
        names.map((name) => [name, name]),
      ),
    );
  return [
    h(
      "div.fields",
      field(
        "Demand, as % of the forecast",
        input(dialog, "demand", { inputmode: "decimal", size: 6 }),
      ),
      add("Add a pump", pumps, () => ({
        state: "out",
        running: "1",
        out: "all",
        ...untilValues(site, "8"),
      })),
      add("Add a reserve", tanks, () => ({
        level: reserveText(site, tanks[0]),
        ...untilValues(site, "ever"),
      })),
    ),
    dialog.changes.map((change) =>
      h(
        "div.fields",
        { key: change.key },
        change.state
          ? [
              asset("Pump", change, pumps),
              field("Is", select(change, "state", Object.entries(FORCED))),
              runningField(site, change),
            ]
          : [asset("Tank", change, tanks), levelField(change)],
        untilFields(site, change, !change.state),
        button(
          "Remove",
          setter(dialog, () => ({ changes: dialog.changes.filter((each) => each !== change) })),
        ),
      ),
    ),
  ];
}

function read(site, { demand, changes }) {
  const parts = changes.map((change) => (change.state ? readForce : readReserve)(site, change));
  const percent = /^\d+([.,]\d{1,2})?$/.test(demand.trim())
    ? Number(demand.replace(",", "."))
    : NaN;
  const supposed = parts.map(
    ({ command, words }) => `${command.asset} ${command.state ? "" : "above "}${words}`,
  );
  return {
    body: { commands: parts.map((part) => part.command), demand_factor: percent / 100 },
    words: [`demand at ${percent} % of the forecast`, ...supposed].join("; "),
    problem:
      percent > 0
        ? parts.find((part) => part.problem)?.problem
        : "Give the demand as a percentage, such as 120.",
  };
}

async function solve(site, dialog, { body, words }) {
  setter(dialog, { isBusy: true, refusal: null, result: null })();
  try {
    dialog.result = {
      plan: await post(sitePath(site.id, "/what-if"), body, PATIENCE_MS),
      words,
      seen: site.now,
    };
  } catch (error) {
    dialog.refusal = `No result. ${failure(error)}`;
  }
  setter(dialog, { isBusy: false })();
}
