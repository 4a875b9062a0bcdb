// Maintenance: the dialogs of outages and power limits, and the page that lists them.

import { get, sitePath } from "./api.js";
import { seconds } from "./clock.js";
import { confirmation, failure, open } from "./dialog.js";
import { h } from "./dom.js";
import { blockedReason, mayAct } from "./health.js";
import { N_, _ } from "./language.js";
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
import { exactly, nameOf, number } from "./words.js";

const KINDS = {
  pump: N_("Pump"),
  valve: N_("Valve"),
  main: N_("Main"),
  plant: N_("Plant"),
  source: N_("Source"),
  tank: N_("Tank"),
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
      ? _("{asset} is out of service since {start}.", { asset: nameOf(asset), start })
      : _("{asset} goes out of service at {start}.", { asset: nameOf(asset), start }),
    running && _("Pumps left in service: {running}.", { running }),
    is_overdue &&
      _("It was expected back at {end}, and stays out until someone puts it back.", { end }),
    !is_overdue && end && _("It is expected back at {end}.", { end }),
    note ? _("Set by {by}: {note}", { by, note }) : _("Set by {by}.", { by }),
  ]
    .filter(Boolean)
    .join(" ");
}

/** The button that ends an outage, or that cancels one which has not begun. */
export function endButton(site, outage) {
  const [label, dialog] = outage.has_begun
    ? [_("Put back"), returnDialog]
    : [_("Cancel outage"), cancelDialog];
  const props = { off: blockedReason(site), "aria-label": `${label} ${nameOf(outage.asset)}` };
  return mayAct() && button(`${label}…`, () => open(dialog(outage)), props);
}

// Taking an asset out of service.

export const outageValues = (site) => ({
  out: "all",
  ...fromValues(site),
  ...untilValues(site, "ever"),
});

export function outageDialog(site, kind = "pump", asset = "") {
  const dialog = { title: _("Take out of service"), view: outageView, section: kind, asset };
  get(sitePath(site.id, "/assets")).then(
    (assets) => setter(dialog, { assets })(),
    (error) => setter(dialog, { fault: failure(error) })(),
  );
  return Object.assign(dialog, outageValues(site));
}

function outageView(site, dialog) {
  const { assets, fault } = dialog;
  if (!assets)
    return [
      fault ? notice("warning", fault) : empty(_("Loading…")),
      confirmation(site, dialog, ""),
    ];
  const kinds = Object.entries(KINDS).filter(([kind]) => assets[kind].length);
  if (!assets[dialog.section].length) dialog.section = kinds[0][0];
  const names = assets[dialog.section];
  const isKnown = names.includes(dialog.asset);
  const options = [["", _("choose…")], ...names.map((name) => [name, nameOf(name)])];
  const oninput = ({ target }) => {
    Object.assign(dialog, { section: target.value, asset: "" });
    redraw();
  };
  return [
    h(
      "div.fields",
      field(
        _("Kind"),
        h(
          "select",
          { value: dialog.section, oninput },
          kinds.map(([value, words]) => h("option", { value }, _(words))),
        ),
      ),
      field(
        _("Asset"),
        names.length > MAX_OPTIONS ? input(dialog, "asset") : select(dialog, "asset", options),
      ),
    ),
    outageForm(site, dialog, dialog.section, !isKnown && _("Choose an asset of this site.")),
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
    ? _("{asset} goes out of service at {time}, until someone puts it back.", {
        asset: nameOf(asset),
        time: when(site, from),
      })
    : _("{asset} stays out of service until someone puts it back.", { asset: nameOf(asset) });
  return [
    h(
      "div.fields",
      pumpsOutField(dialog, pumps),
      fromFields(site, dialog),
      untilFields(site, dialog, _("not known"), _("Expected to last")),
    ),
    notice(
      "warning",
      h("b", _("This is no lockout.")),
      " ",
      _("Isolate the asset on site before anyone works on it."),
      " ",
      holdWords(site, kind, running),
    ),
    confirmation(site, dialog, problem || effect, {
      label: _("Take out of service"),
      command: { action: "outage", kind, asset, from, until, running },
      hasPreview: true,
      problem,
      done: effect,
    }),
  ];
}

export function pumpsOutField(form, pumps) {
  const some = Array.from({ length: pumps - 1 }, (_none, n) => [
    `${n + 1}`,
    _("{some} of {count}", { some: n + 1, count: pumps }),
  ]);
  return (
    pumps > 1 &&
    field(
      _("Pumps out"),
      select(form, "out", [["all", _("all {count}", { count: pumps })], ...some]),
    )
  );
}

/** What keeps the asset from being used, and when that fails. */
function holdWords(site, kind, running) {
  if (site.control.mode === "advisory")
    return _("The site is advisory, so no order stops it, and local control may use it.");
  if (running)
    return _(
      "Plans run fewer pumps, but do not choose which. Local control may start any of them.",
    );
  return kind === "pump"
    ? _(
        "It is ordered to stop, also under local control or with no plan. If the dispatcher or its link fails, or the mode becomes advisory, local control may start it.",
      )
    : _(
        "Orders stop only the pumps and valves that it cuts off. If the dispatcher or its link fails, or the mode becomes advisory, local control may use those again.",
      );
}

const returnDialog = ({ kind, asset }) => ({
  title: _("Put {asset} back in service", { asset: nameOf(asset) }),
  view(site, dialog) {
    const outage = outageOf(site, kind, asset);
    const problem = outage ? "" : _("{asset} is not out of service now.", { asset: nameOf(asset) });
    const effect = _("Check that the work is finished. Plans may use {asset} at once.", {
      asset: nameOf(asset),
    });
    return [
      outage && outageNotice(site, outage),
      confirmation(site, dialog, problem || effect, {
        label: _("Put back in service"),
        command: { action: "restore", kind, asset },
        problem,
        done: _("{asset} is back in service.", { asset: nameOf(asset) }),
      }),
    ];
  },
});

export const outageNotice = (site, outage) =>
  notice(outage.is_overdue ? "warning" : "manual", outageWords(site, outage));

/** Of an outage that has not begun, or of a power limit. */
const cancelDialog = (entry) => ({
  title: entry.asset
    ? _("Cancel the outage of {asset}", { asset: nameOf(entry.asset) })
    : _("Cancel the power limit"),
  view: (site, dialog) => [
    entry.asset ? outageNotice(site, entry) : notice("manual", limitWords(site, entry)),
    confirmation(site, dialog, _("Plans will no longer allow for it."), {
      label: entry.asset ? _("Cancel outage") : _("Cancel limit"),
      command: { action: "cancel", target: entry.id },
      done: _("It is cancelled."),
    }),
  ],
});

// A power limit.

function limitWords(site, { power_kw: kw, from, until }) {
  const values = { power: exactly(kw), start: from && when(site, from), end: when(site, until) };
  return from
    ? _("All pumps together may draw {power} kW from {start} until {end}.", values)
    : _("All pumps together may draw {power} kW from now until {end}.", values);
}

const powerLimitDialog = (site) => ({
  title: _("Limit the power"),
  view: powerLimitView,
  power: "",
  ...fromValues(site),
  ...untilValues(site, "2"),
});

function powerLimitView(site, dialog) {
  const { from, until, problem: wrongTime } = readPeriod(site, dialog);
  // Three decimals could be a mark for thousands.
  const isNumber = /^\d{1,8}([.,]\d{1,2})?$/.test(dialog.power.trim());
  const problem = isNumber ? wrongTime : _("Give the power in kW, such as 250.");
  const power = Number(dialog.power.replace(",", "."));
  const command = { action: "power_limit", power_kw: power, from, until };
  const effect = problem || limitWords(site, command);
  return [
    h(
      "div.fields",
      field(_("Power (kW)"), input(dialog, "power", { inputmode: "decimal", size: 8 })),
      fromFields(site, dialog),
      untilFields(site, dialog),
    ),
    notice(
      "note",
      _(
        "Plans pass the limit if customers would otherwise have no water. Local control does not know it.",
      ),
    ),
    confirmation(site, dialog, effect, {
      label: _("Limit power"),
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
  const heads = [
    _("What"),
    _("State"),
    _("From"),
    _("Expected end"),
    _("Set by"),
    _("Note"),
    _("Action"),
  ];
  return h(
    "main.page",
    panel(
      "maintenance",
      _("Outages and power limits"),
      mayAct() && [
        button(_("Take out of service…"), () => open(outageDialog(site)), { off }),
        button(_("Limit power…"), () => open(powerLimitDialog(site)), { off }),
      ],
      outages.length + limits.length
        ? scroller(_("Outages and power limits"), table(heads, rows))
        : empty(_("Operators have set no outage and no power limit.")),
    ),
  );
}

function outageRow(site, outage) {
  const { kind, asset, running, has_begun, is_overdue } = outage;
  const out = running ? _("Out, with {running} left in service", { running }) : _("Out of service");
  const [tone, state] = is_overdue
    ? ["warning", _("Overdue")]
    : has_begun
      ? ["manual", out]
      : ["note", _("Planned")];
  return row(
    site,
    outage,
    `${_(KINDS[kind])} ${nameOf(asset)}`,
    tone,
    state,
    endButton(site, outage),
  );
}

function limitRow(site, limit) {
  const [tone, state] =
    seconds(limit.from) <= site.now ? ["manual", _("In force")] : ["note", _("Planned")];
  const cancel =
    mayAct() &&
    button(_("Cancel limit…"), () => open(cancelDialog(limit)), { off: blockedReason(site) });
  const power = number(limit.power_kw, limit.power_kw % 1 ? 2 : 0);
  return row(site, limit, _("Power limit of {power} kW", { power }), tone, state, cancel);
}

const row = (site, { id, from, until, by, note }, what, tone, state, action) =>
  h(
    "tr",
    { key: `${id} ${what} ${from}` },
    h("th", { scope: "row" }, what),
    h("td", sign(tone), ` ${state}`),
    h("td", when(site, from)),
    h("td", until ? when(site, until) : _("not known")),
    h("td", by),
    h("td.wordy", note),
    h("td", action),
  );
