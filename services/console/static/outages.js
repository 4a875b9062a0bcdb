// Maintenance: the dialogs of outages and power limits, and the page that lists them.

import { get, sitePath } from "./api.js";
import { seconds } from "./clock.js";
import { confirmation, failure, open } from "./dialog.js";
import { h } from "./dom.js";
import { blockedReason, mayAct } from "./health.js";
import {
  button,
  empty,
  field,
  input,
  notice,
  panel,
  scroller,
  select,
  sign,
  table,
} from "./parts.js";
import { redraw, setter } from "./store.js";
import { fromFields, fromValues, readPeriod, untilFields, untilValues } from "./time-fields.js";
import { number } from "./words.js";

const KINDS = {
  pump: "Pump",
  valve: "Valve",
  main: "Main",
  plant: "Plant",
  source: "Source",
  tank: "Tank",
};
// Among more assets than this, a name is quicker to type than to choose.
const MAX_OPTIONS = 200;

const when = (site, time) => site.zone.when(seconds(time), site.now);

/** The outage that an asset is in now, if any. */
export const outageOf = (site, kind, asset) =>
  site.control.outages.find((each) => each.has_begun && each.kind === kind && each.asset === asset);

export function outageWords(site, outage) {
  const { asset, from, until, running, has_begun, is_overdue, by, note } = outage;
  const [start, end] = [when(site, from), until && when(site, until)];
  return [
    has_begun
      ? `${asset} is out of service since ${start}.`
      : `${asset} goes out of service at ${start}.`,
    running && `Pumps left in service: ${running}.`,
    is_overdue && `It was expected back at ${end}, and stays out until someone puts it back.`,
    !is_overdue && end && `It is expected back at ${end}.`,
    note ? `Set by ${by}: ${note}` : `Set by ${by}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

/** The button that ends an outage, or that cancels one which has not begun. */
export function endButton(site, outage) {
  const [label, dialog] = outage.has_begun
    ? ["Put back", returnDialog]
    : ["Cancel outage", cancelDialog];
  const props = { off: blockedReason(site), "aria-label": `${label} ${outage.asset}` };
  return mayAct() && button(`${label}…`, () => open(dialog(outage)), props);
}

// Taking an asset out of service.

export const outageValues = (site) => ({
  out: "all",
  ...fromValues(site),
  ...untilValues(site, "ever"),
});

export function outageDialog(site, kind = "pump", asset = "") {
  const dialog = { title: "Take out of service", view: outageView, section: kind, asset };
  get(sitePath(site.id, "/assets")).then(
    (assets) => setter(dialog, { assets })(),
    (error) => setter(dialog, { fault: failure(error) })(),
  );
  return Object.assign(dialog, outageValues(site));
}

function outageView(site, dialog) {
  const { assets, fault } = dialog;
  if (!assets)
    return [fault ? notice("warning", fault) : empty("Loading…"), confirmation(site, dialog, "")];
  const kinds = Object.entries(KINDS).filter(([kind]) => assets[kind].length);
  if (!assets[dialog.section].length) dialog.section = kinds[0][0];
  const names = assets[dialog.section];
  const isKnown = names.includes(dialog.asset);
  const options = [["", "choose…"], ...names.map((name) => [name, name])];
  const oninput = ({ target }) => {
    Object.assign(dialog, { section: target.value, asset: "" });
    redraw();
  };
  return [
    h(
      "div.fields",
      field(
        "Kind",
        h(
          "select",
          { value: dialog.section, oninput },
          kinds.map(([value, words]) => h("option", { value }, words)),
        ),
      ),
      field(
        "Asset",
        names.length > MAX_OPTIONS ? input(dialog, "asset") : select(dialog, "asset", options),
      ),
    ),
    outageForm(site, dialog, dialog.section, !isKnown && "Choose an asset of this site."),
  ];
}

/** The fields, the warnings and the confirmation of an outage of `dialog.asset`. */
export function outageForm(site, dialog, kind, unknown) {
  const { asset } = dialog;
  const pumps = (kind === "pump" && site.outline.pumps[asset]?.count) || 1;
  const running = dialog.out < pumps ? pumps - dialog.out : undefined;
  const { from, until, problem: wrongTime } = readPeriod(site, dialog);
  const problem = unknown || wrongTime;
  const effect = from
    ? `${asset} goes out of service at ${when(site, from)}, until someone puts it back.`
    : `${asset} stays out of service until someone puts it back.`;
  return [
    h(
      "div.fields",
      pumpsOutField(dialog, pumps),
      fromFields(site, dialog),
      untilFields(site, dialog, "not known", "Expected to last"),
    ),
    notice(
      "warning",
      h("b", "This is no lockout."),
      " Isolate the asset on site before anyone works on it. ",
      holdWords(site, kind, running),
    ),
    confirmation(site, dialog, problem || effect, {
      label: "Take out of service",
      command: { action: "outage", kind, asset, from, until, running },
      hasPreview: true,
      problem,
      done: effect,
    }),
  ];
}

export function pumpsOutField(form, pumps) {
  const some = Array.from({ length: pumps - 1 }, (_, n) => [`${n + 1}`, `${n + 1} of ${pumps}`]);
  return pumps > 1 && field("Pumps out", select(form, "out", [["all", `all ${pumps}`], ...some]));
}

/** What keeps the asset from being used, and when that fails. */
function holdWords(site, kind, running) {
  if (site.control.mode === "advisory")
    return "The site is advisory, so no order stops it, and local control may use it.";
  if (running)
    return "Plans run fewer pumps, but do not choose which. Local control may start any of them.";
  return kind === "pump"
    ? "It is ordered to stop, also under local control or with no plan. If the dispatcher or its link fails, or the mode becomes advisory, local control may start it."
    : "Orders stop only the pumps and valves that it cuts off. If the dispatcher or its link fails, or the mode becomes advisory, local control may use those again.";
}

const returnDialog = ({ kind, asset }) => ({
  title: `Put ${asset} back in service`,
  view(site, dialog) {
    const outage = outageOf(site, kind, asset);
    const problem = outage ? "" : `${asset} is not out of service now.`;
    const effect = `Check that the work is finished. Plans may use ${asset} at once.`;
    return [
      outage && outageNotice(site, outage),
      confirmation(site, dialog, problem || effect, {
        label: "Put back in service",
        command: { action: "restore", kind, asset },
        problem,
        done: `${asset} is back in service.`,
      }),
    ];
  },
});

export const outageNotice = (site, outage) =>
  notice(outage.is_overdue ? "warning" : "manual", outageWords(site, outage));

/** Of an outage that has not begun, or of a power limit. */
const cancelDialog = (entry) => ({
  title: entry.asset ? `Cancel the outage of ${entry.asset}` : "Cancel the power limit",
  view: (site, dialog) => [
    entry.asset ? outageNotice(site, entry) : notice("manual", limitWords(site, entry)),
    confirmation(site, dialog, "Plans will no longer allow for it.", {
      label: entry.asset ? "Cancel outage" : "Cancel limit",
      command: { action: "cancel", target: entry.id },
      done: "It is cancelled.",
    }),
  ],
});

// A power limit.

const limitWords = (site, { power_kw: kw, from, until }) =>
  from
    ? `All pumps together may draw ${kw} kW from ${when(site, from)} until ${when(site, until)}.`
    : `All pumps together may draw ${kw} kW from now until ${when(site, until)}.`;

const powerLimitDialog = (site) => ({
  title: "Limit the power",
  view: powerLimitView,
  power: "",
  ...fromValues(site),
  ...untilValues(site, "2"),
});

function powerLimitView(site, dialog) {
  const { from, until, problem: wrongTime } = readPeriod(site, dialog);
  // Three decimals could be a mark for thousands.
  const isNumber = /^\d{1,8}([.,]\d{1,2})?$/.test(dialog.power.trim());
  const problem = isNumber ? wrongTime : "Give the power in kW, such as 250.";
  const power = Number(dialog.power.replace(",", "."));
  const command = { action: "power_limit", power_kw: power, from, until };
  const effect = problem || limitWords(site, command);
  return [
    h(
      "div.fields",
      field("Power (kW)", input(dialog, "power", { inputmode: "decimal", size: 8 })),
      fromFields(site, dialog),
      untilFields(site, dialog),
    ),
    notice(
      "note",
      "Plans pass the limit if customers would otherwise have no water. Local control does not know it.",
    ),
    confirmation(site, dialog, effect, {
      label: "Limit power",
      command,
      hasPreview: true,
      problem,
      done: effect,
    }),
  ];
}

// The page.

export function outagesPage(site) {
  const byStart = (entries) => [...entries].sort((a, b) => seconds(a.from) - seconds(b.from));
  const [outages, limits] = [site.control.outages, site.control.power_limits].map(byStart);
  const off = blockedReason(site);
  const rows = [
    outages.map((each) => outageRow(site, each)),
    limits.map((each) => limitRow(site, each)),
  ];
  const heads = ["What", "State", "From", "Expected end", "Set by", "Note", "Action"];
  return h(
    "main.page",
    panel(
      "maintenance",
      "Outages and power limits",
      mayAct() && [
        button("Take out of service…", () => open(outageDialog(site)), { off }),
        button("Limit power…", () => open(powerLimitDialog(site)), { off }),
      ],
      outages.length + limits.length
        ? scroller("Outages and power limits", table(heads, rows))
        : empty("Operators have set no outage and no power limit."),
    ),
  );
}

function outageRow(site, outage) {
  const { kind, asset, running, has_begun, is_overdue } = outage;
  const out = running ? `Out, with ${running} left in service` : "Out of service";
  const [tone, state] = is_overdue
    ? ["warning", "Overdue"]
    : has_begun
      ? ["manual", out]
      : ["note", "Planned"];
  return row(site, outage, `${KINDS[kind]} ${asset}`, tone, state, endButton(site, outage));
}

function limitRow(site, limit) {
  const [tone, state] =
    seconds(limit.from) <= site.now ? ["manual", "In force"] : ["note", "Planned"];
  const cancel =
    mayAct() &&
    button("Cancel limit…", () => open(cancelDialog(limit)), { off: blockedReason(site) });
  const power = number(limit.power_kw, limit.power_kw % 1 ? 2 : 0);
  return row(site, limit, `Power limit of ${power} kW`, tone, state, cancel);
}

const row = (site, { id, from, until, by, note }, what, tone, state, action) =>
  h(
    "tr",
    { key: `${id} ${what} ${from}` },
    h("th", { scope: "row" }, what),
    h("td", sign(tone), ` ${state}`),
    h("td", when(site, from)),
    h("td", until ? when(site, until) : "not known"),
    h("td", by),
    h("td.wordy", note),
    h("td", action),
  );
