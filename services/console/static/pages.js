// The pages that are lists: sites, sensors and the audit trail.

import { download, sitePath } from "./api.js";
import { isUsable } from "./assets.js";
import { seconds } from "./clock.js";
import { failure, report } from "./dialog.js";
import { h } from "./dom.js";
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
import { MODES, STATUSES, count, number, span } from "./words.js";

const MAX_ROWS = 500;
const UNITS = {
  level: "m",
  pressure: "m",
  flow: "L/s",
  inflow: "L/s",
  capacity: "L/s",
  power: "kW",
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
  return page(
    "sites",
    `${count(store.sites.length, "site")}${abnormal ? `, ${abnormal} to look at` : ""}`,
    finder("Find a site"),
    shown.length ? h("ul.cards.scroller", shown.map(siteCard)) : empty("No site has such a name."),
  );
}

function siteCard(brief) {
  const { id, name, plan, mode } = brief;
  const status = plan ? `${STATUSES[plan.status].name}, ${span(plan.age_s)} old` : "No plan yet";
  return h(
    "li",
    { key: id },
    h(
      "a.card",
      { href: address(id, "overview"), class: siteTone(brief) },
      h("span.title", sign(siteTone(brief)), h("b.name", { title: name }, name)),
      h(
        "span.soft.live",
        `${status} · ${brief.awaiting_approval ? "approval needed" : MODES[mode].name.toLowerCase()}`,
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
    .map((tag) => [tag, { quality: "missing", reason: "has never been read" }]);
  const rank = ([, { quality }]) => (quality === "good" ? 2 : +isUsable(quality));
  return [...Object.entries(state.readings), ...missing].sort((a, b) => rank(a) - rank(b));
}

export function sensorsPage(site) {
  const sensors = sensorsOf(site);
  const good = sensors.filter(([, { quality }]) => quality === "good").length;
  const shown = sensors.filter(([tag, { quality }]) => matches(tag, quality));
  const unknown = site.state.unknown_tags;
  return page(
    "sensors",
    `Sensors: ${number(good)} of ${number(sensors.length)} good`,
    finder("Find a sensor"),
    unknown.length > 0 &&
      notice("warning", `The site's file does not know these tags: ${unknown.join(", ")}`),
    scroller(
      "Sensors",
      table(
        ["Point", "Value", "Quality", "Age", "Remark"],
        shown.slice(0, MAX_ROWS).map((each) => sensorRow(site, ...each)),
      ),
      shown.length > MAX_ROWS &&
        empty(`Narrow the search to see the other ${number(shown.length - MAX_ROWS)}.`),
    ),
  );
}

function sensorRow(site, tag, { value, quality, time, reason }) {
  const unit = UNITS[tag.split(".").at(-1)];
  const tone = quality === "good" ? null : isUsable(quality) ? "note" : "warning";
  return h(
    "tr",
    { key: tag },
    h("th", { scope: "row" }, tag),
    h(
      "td.figure.live",
      time && (unit ? `${number(value, unit === "m" ? 2 : 1)} ${unit}` : `${value}`),
    ),
    h("td.live", sign(tone), ` ${quality}`),
    h("td.figure", time && span(site.now - seconds(time))),
    h("td.wordy", reason),
  );
}

export function auditPage(site) {
  const save = () =>
    download(sitePath(site.id, "/audit.csv"), `audit-${site.id}.csv`).catch((error) =>
      report("alarm", `No export. ${failure(error)}`),
    );
  const entries = (site.audit ?? []).filter((entry) => matches(...Object.values(entry))).reverse();
  const row = ({ time, by, action, asset, outcome, message, note }) =>
    h(
      "tr",
      h("td", `${site.zone.day(seconds(time))} ${site.zone.time(seconds(time), true)}`),
      h("td", by === "clearwell" ? by : h("b", by)),
      h("td", action === "lift" ? "remove override" : action),
      h("td", asset),
      h("td", outcome === "refused" && sign("warning"), ` ${outcome}`),
      h("td.wordy", message),
      h("td.wordy", note),
    );
  return page(
    "audit",
    "Audit trail",
    [unanswered(site, "audit"), finder("Find an entry"), button("Export CSV", save)],
    entries.length
      ? scroller(
          "Audit trail",
          table(
            [
              `Time (${site.zone.name})`,
              "Who",
              "Action",
              "Asset",
              "Outcome",
              "What happened",
              "Note",
            ],
            entries.map(row),
          ),
          site.audit.length >= MAX_ROWS && empty("The export has the older entries too."),
        )
      : empty(
          !site.audit
            ? "Loading the audit trail…"
            : site.audit.length
              ? "No entry has those words."
              : "There are no entries yet.",
        ),
  );
}
