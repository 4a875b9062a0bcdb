// Formats numbers, durations, assets and statuses for people.

import { N_, _, intl, ngettext } from "./language.js";
import { inUnits, unitOf } from "./units.js";

let names = {};

export function useNames(ofSite = {}) {
  names = ofSite;
}

/** What people call an asset. Requests and keys use its id. */
export const nameOf = (id) => (Object.hasOwn(names, id) ? names[id] : id);

export function number(value, digits = 0, useGrouping = true) {
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, useGrouping };
  return intl("NumberFormat", options)
    .format(Math.abs(value) < 0.5 / 10 ** digits ? 0 : value)
    .replace("-", "−");
}

/** With the decimals that it has, and no more. */
export const exactly = (value) =>
  intl("NumberFormat", { maximumFractionDigits: 6, useGrouping: false }).format(value);

export const measure = (quantity, value, digits = 0) =>
  `${number(inUnits(quantity, value), digits)} ${unitOf(quantity)}`;

export const height = (m) => (m === null ? _("no level") : measure("height", m, 2));
export const flow = (lps) =>
  measure("flow", lps, Math.abs(inUnits("flow", lps)) < 10 && lps ? 1 : 0);
export const volume = (m3) =>
  unitOf("volume") === "gal" && inUnits("largeVolume", m3) >= 1
    ? measure("largeVolume", m3, 2)
    : measure("volume", m3);
export const price = (perKwh) => number(perKwh, 3).replace(/0$/, "");
export const money = (cost, currency) =>
  `${number(cost, Math.abs(cost) < 100 ? 2 : 0)} ${currency}`.trim();

export function span(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 59.5) return `${Math.round(Math.max(seconds, 0))} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 600 && minutes % 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes < 2880
    ? `${Math.round(minutes / 60)} h`
    : _("{count} days", { count: Math.round(minutes / 1440) });
}

/** The service's messages are clauses. One may begin with a name, whose case must be kept. */
export function sentence(text, names = []) {
  if (!text) return "";
  const isName = names.some((name) => text.startsWith(`${name} `) || text.startsWith(`${name}'`));
  return `${isName ? text : text[0].toUpperCase() + text.slice(1)}${/[.!?]$/.test(text) ? "" : "."}`;
}

/** An asset with its kind, as in "pump 335", because a name alone may be just a number. */
export function assetLabel({ pumps, plants, valves }, name) {
  const asset = nameOf(name);
  if (pumps[name]) return _("pump {asset}", { asset });
  if (plants[name]) return _("plant {asset}", { asset });
  return valves.includes(name) ? _("valve {asset}", { asset }) : asset;
}

export const MODES = {
  advisory: { name: N_("Advisory"), means: N_("Plans are advice. Nothing is ordered.") },
  "approve-first": {
    name: N_("Approve first"),
    means: N_("A plan is ordered once it is approved."),
  },
  automatic: { name: N_("Automatic"), means: N_("Plans go to the plant as orders.") },
};

export const STATUSES = {
  verified: { name: N_("Verified"), tone: "good" },
  relaxed: { name: N_("Limits broken"), tone: "warning" },
  fallback: { name: N_("Fallback"), tone: "alarm" },
};

export const FORCED = { on: N_("forced on"), off: N_("forced off"), out: N_("out of service") };

export const QUALITIES = {
  good: N_("good"),
  uncertain: N_("uncertain"),
  bad: N_("bad"),
  stale: N_("stale"),
  missing: N_("missing"),
};

/** With `out`, `running` is how many of a station's pumps stay in service. */
export function forcedWords({ state, running }, pumps) {
  if (!running || pumps === 1) return _(FORCED[state]);
  return state === "on"
    ? ngettext("forced on with {count} pump", "forced on with {count} pumps", running)
    : ngettext("down to {count} pump in service", "down to {count} pumps in service", running);
}
