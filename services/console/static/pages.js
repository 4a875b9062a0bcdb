// The pages that are lists: sites, sensors and the audit trail.

import { download, sitePath } from "./api.js";
import { isUsable } from "./assets.js";
import { seconds } from "./clock.js";
import { failure, report } from "./dialog.js";
import { h } from "./dom.js";
import { N_, _, ngettext } from "./language.js";
import {
  button,
  empty,
  field,
  input,
  notice,
  panel,
  scroller,
  sign,
  table,
  unanswered,
} from "./parts.js";
import { address, store } from "./store.js";
import { MODES, QUALITIES, STATUSES, exactly, measure, nameOf, number, span } from "./words.js";

const MAX_ROWS = 500;
const QUANTITIES = {
  level: "height",
  pressure: "pressure",
  flow: "flow",
  inflow: "flow",
  capacity: "flow",
};
const OUTCOMES = { done: N_("done"), refused: N_("refused") };
const ACTIONS = {
  acknowledge: N_("acknowledge"),
  approve: N_("approve"),
  cancel: N_("cancel"),
  expire: N_("expire"),
  force: N_("force"),
  lift: N_("remove override"),
  mode: N_("mode"),
  order: N_("order"),
  outage: N_("outage"),
  power_limit: N_("power limit"),
  propose: N_("propose"),
  reject: N_("reject"),
  release: N_("release"),
  replan: N_("replan"),
  reserve: N_("reserve"),
  restore: N_("restore"),
  shelve: N_("shelve"),
  trust_model: N_("trust model"),
  unshelve: N_("unshelve"),
  withdraw: N_("withdraw"),
};
const RANKS = { alarm: 0, warning: 1, decide: 2 };
const byName = new Intl.Collator("en", { numeric: true }).compare;

const finder = (label) => field(label, input(store, "filter", { type: "search" }));
const matches = (...texts) =>
  texts.join(" ").toLowerCase().includes(store.filter.trim().toLowerCase());
const page = (...parts) => h("main.page", panel(...parts));

export function siteTone(brief) {
  const worst = store.worst[brief.id];
  if (worst === "alarm") return worst;
  return brief.awaiting_approval ? "decide" : worst === "warning" ? worst : null;
}

export function sitesPage() {
  const rank = (brief) => RANKS[siteTone(brief)] ?? 3;
  const shown = store.sites
    .filter((brief) => matches(brief.name, brief.id))
    .sort((a, b) => rank(a) - rank(b) || byName(a.name, b.name));
  const abnormal = store.sites.filter(siteTone).length;
  const sites = ngettext("{count} site", "{count} sites", store.sites.length);
  return page(
    "sites",
    abnormal ? _("{sites}, {count} to look at", { sites, count: abnormal }) : sites,
    finder(_("Find a site")),
    shown.length
      ? h("ul.cards.scroller", shown.map(siteCard))
      : empty(_("No site has such a name.")),
  );
}

function siteCard(brief) {
  const { id, name, plan, mode } = brief;
  const status = plan
    ? `${_(STATUSES[plan.status].name)}, ${_("{span} old", { span: span(plan.age_s) })}`
    : _("No plan yet");
  return h(
    "li",
    { key: id },
    h(
      "a.card",
      { href: address(id, "overview"), class: siteTone(brief) },
      h("span.title", sign(siteTone(brief)), h("b.name", { title: name }, name)),
      h(
        "span.soft.live",
        `${status} · ${brief.awaiting_approval ? _("approval needed") : _(MODES[mode].name).toLowerCase()}`,
      ),
    ),
  );
}

/** Every point that was read, and those that plans need and never were. The worst come first. */
export function sensorsOf({ state }) {
  const needed = [
    ...Object.keys(state.tanks).map((name) => `${name}.level`),
    ...Object.keys(state.pumps).map((name) => `${name}.status`),
  ];
  const missing = needed
    .filter((tag) => !state.readings[tag])
    .map((tag) => [tag, { quality: "missing", reason: _("has never been read") }]);
  const rank = ([, { quality }]) => (quality === "good" ? 2 : +isUsable(quality));
  return [...Object.entries(state.readings), ...missing].sort((a, b) => rank(a) - rank(b));
}

export function sensorsPage(site) {
  const sensors = sensorsOf(site);
  const good = sensors.filter(([, { quality }]) => quality === "good").length;
  const tagsOf = (point) => site.outline.tags[point] ?? [];
  const hasTags = Object.keys(site.outline.tags).length > 0;
  const shown = sensors.filter(([point, { quality }]) =>
    matches(
      point,
      pointWords(point),
      _(QUALITIES[quality]),
      ...tagsOf(point).flatMap(({ name, sources }) => [name, ...Object.values(sources)]),
    ),
  );
  const unknown = site.state.unknown_tags;
  return page(
    "sensors",
    _("Sensors: {good} of {all} good", { good: number(good), all: number(sensors.length) }),
    finder(_("Find a sensor")),
    unknown.length > 0 &&
      notice(
        "warning",
        _("The site's file does not know these tags: {tags}", { tags: unknown.join(", ") }),
      ),
    scroller(
      _("Sensors"),
      table(
        [
          _("Point"),
          _("Value"),
          _("Quality"),
          _("Age"),
          ...(hasTags ? [_("SCADA tag")] : []),
          _("Remark"),
        ],
        shown
          .slice(0, MAX_ROWS)
          .map(([point, reading]) => sensorRow(site, point, reading, hasTags && tagsOf(point))),
      ),
      shown.length > MAX_ROWS &&
        empty(
          _("Narrow the search to see the other {count}.", {
            count: number(shown.length - MAX_ROWS),
          }),
        ),
    ),
  );
}

/** A point is written as in telemetry, with its asset's display name before it. */
function pointWords(point) {
  const asset = point.slice(0, point.lastIndexOf("."));
  return nameOf(asset) === asset ? point : `${nameOf(asset)} (${point})`;
}

function readingWords(point, value) {
  const kind = point.split(".").at(-1);
  const quantity = QUANTITIES[kind];
  if (quantity) return measure(quantity, value, quantity === "flow" ? 1 : 2);
  return kind === "power" ? `${number(value, 1)} kW` : exactly(value);
}

const PROTOCOLS = { opcua: "OPC UA", mqtt: "MQTT", modbus: "Modbus", sql: "SQL" };

const tagView = ({ name, sources }) =>
  h(
    "div",
    name,
    Object.entries(sources).map(([protocol, place]) =>
      h("small", `${PROTOCOLS[protocol] ?? _("File")} ${place}`),
    ),
  );

function sensorRow(site, point, { value, quality, time, reason }, tags) {
  const tone = quality === "good" ? null : isUsable(quality) ? "note" : "warning";
  return h(
    "tr",
    { key: point },
    h("th", { scope: "row" }, pointWords(point)),
    h("td.figure.live", time && readingWords(point, value)),
    h("td.live", sign(tone), " ", _(QUALITIES[quality])),
    h("td.figure", time && span(site.now - seconds(time))),
    tags && h("td.tags", tags.map(tagView)),
    h("td.wordy", reason),
  );
}

export function auditPage(site) {
  const save = () =>
    download(sitePath(site.id, "/audit.csv"), `audit-${site.id}.csv`).catch((error) =>
      report("alarm", _("No export. {reason}", { reason: failure(error) })),
    );
  const entries = (site.audit ?? [])
    .map((entry) => ({
      ...entry,
      action: _(ACTIONS[entry.action] ?? entry.action),
      name: nameOf(entry.asset),
    }))
    .filter((entry) => matches(...Object.values(entry), _(OUTCOMES[entry.outcome])))
    .reverse();
  const row = ({ time, by, action, name, outcome, message, note }) =>
    h(
      "tr",
      h("td", `${site.zone.day(seconds(time))} ${site.zone.time(seconds(time), true)}`),
      h("td", by === "clearwell" ? by : h("b", by)),
      h("td", action),
      h("td", name),
      h("td", outcome === "refused" && sign("warning"), " ", _(OUTCOMES[outcome])),
      h("td.wordy", message),
      h("td.wordy", note),
    );
  return page(
    "audit",
    _("Audit trail"),
    [unanswered(site, "audit"), finder(_("Find an entry")), button(_("Export CSV"), save)],
    entries.length
      ? scroller(
          _("Audit trail"),
          table(
            [
              _("Time ({zone})", { zone: site.zone.name }),
              _("Who"),
              _("Action"),
              _("Asset"),
              _("Outcome"),
              _("What happened"),
              _("Note"),
            ],
            entries.map(row),
          ),
          site.audit.length >= MAX_ROWS && empty(_("The export has the older entries too.")),
        )
      : empty(
          !site.audit
            ? _("Loading the audit trail…")
            : site.audit.length
              ? _("No entry has those words.")
              : _("There are no entries yet."),
        ),
  );
}
