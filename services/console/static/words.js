// Formats numbers, durations, assets and statuses for people.

const formats = new Map();

export function number(value, digits = 0) {
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(digits, new Intl.NumberFormat("en-GB", options));
  }
  return formats
    .get(digits)
    .format(Math.abs(value) < 0.5 / 10 ** digits ? 0 : value)
    .replace("-", "−");
}

export const metres = (level) => (level === null ? "no level" : `${number(level, 2)} m`);
export const flow = (lps) => `${number(lps, Math.abs(lps) < 10 && lps ? 1 : 0)} L/s`;
export const price = (perKwh) => number(perKwh, 3).replace(/0$/, "");
export const money = (cost, currency) =>
  `${number(cost, Math.abs(cost) < 100 ? 2 : 0)} ${currency}`.trim();
export const count = (many, thing) => `${number(many)} ${thing}${many === 1 ? "" : "s"}`;

export function span(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 59.5) return `${Math.round(Math.max(seconds, 0))} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 600 && minutes % 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes < 2880 ? `${Math.round(minutes / 60)} h` : `${Math.round(minutes / 1440)} days`;
}

/** The service's messages are clauses. One may begin with a name, whose case must be kept. */
export function sentence(text, names = []) {
  if (!text) return "";
  const isName = names.some((name) => text.startsWith(`${name} `) || text.startsWith(`${name}'`));
  return `${isName ? text : text[0].toUpperCase() + text.slice(1)}${/[.!?]$/.test(text) ? "" : "."}`;
}

/** An asset with its kind, as in "pump 335", because a name alone may be just a number. */
export function assetLabel({ pumps, plants, valves }, name) {
  const kind = pumps[name] ? "pump" : plants[name] ? "plant" : valves.includes(name) && "valve";
  return kind ? `${kind} ${name}` : name;
}

export const MODES = {
  advisory: { name: "Advisory", means: "Plans are advice. Nothing is ordered." },
  "approve-first": { name: "Approve first", means: "A plan is ordered once it is approved." },
  automatic: { name: "Automatic", means: "Plans go to the plant as orders." },
};

export const STATUSES = {
  verified: { name: "Verified", tone: "good" },
  relaxed: { name: "Limits broken", tone: "warning" },
  fallback: { name: "Fallback", tone: "alarm" },
};

export const FORCED = { on: "forced on", off: "forced off", out: "out of service" };

/** With `out`, `running` is how many of a station's pumps stay in service. */
export function forcedWords({ state, running }, pumps) {
  if (!running || pumps === 1) return FORCED[state];
  return state === "on"
    ? `forced on with ${count(running, "pump")}`
    : `down to ${count(running, "pump")} in service`;
}
