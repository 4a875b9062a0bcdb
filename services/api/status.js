"use strict";

// Text is only ever appended as text, so no name in a site file can become markup.
function el(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

async function get(path) {
  const reply = await fetch(`/api/v1/sites${path}`, { signal: AbortSignal.timeout(5000) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

const number = (value, digits) =>
  value.toLocaleString("en-GB", { minimumFractionDigits: digits, maximumFractionDigits: digits });

const span = (s) =>
  s < 90 ? `${Math.round(s)} s` : s < 5400 ? `${Math.round(s / 60)} min`
  : s < 172800 ? `${Math.round(s / 3600)} h` : `${Math.round(s / 86400)} days`;

const clock = (site, time, more) => new Date(time).toLocaleString(
  "en-GB", { timeZone: site.timezone, hour: "2-digit", minute: "2-digit", ...more });

function heading(site) {
  const now = clock(site, site.time, { weekday: "short", day: "numeric", month: "short" });
  const lead = Math.abs(site.lead_s) < 120 ? ""
    : ` · ${span(Math.abs(site.lead_s))} ${site.lead_s < 0 ? "behind" : "ahead of"} real time`;
  return el("header", "", el("h2", "", site.name), el("span", "soft", `${now} ${site.timezone}${lead}`));
}

function planLines({ plan, planning }) {
  if (!plan) return [el("p", "soft", planning ? "Making the first plan…" : "Waiting for telemetry.")];
  const tone = { verified: "", relaxed: "warn", fallback: "alarm" }[plan.status];
  const money = (cost) => `${number(cost, 2)} ${plan.currency}`.trim();
  return [
    el("p", "", el("strong", tone, `Plan ${plan.status}`),
      ` · ${span(Math.max(plan.age_s, 0))} old · ${plan.cause}`, planning ? " · planning…" : ""),
    el("p", "soft", `Planned cost ${money(plan.cost)}; the site's own controls ${money(plan.baseline_cost)}.`),
    ...plan.violations.map((message) => el("p", "warn", message)),
  ];
}

function tankRow([name, tank]) {
  const share = (level) => `${100 * Math.min(Math.max(
    (level - tank.min_level_m) / (tank.max_level_m - tank.min_level_m), 0), 1)}%`;
  const [water, reserve] = [el("i", ""), el("b", "")];
  water.style.width = share(tank.level_m ?? 0);
  reserve.style.left = share(tank.reserve_level_m);
  const blind = !["good", "uncertain"].includes(tank.quality);
  const low = !blind && tank.level_m < tank.reserve_level_m - 0.02;
  const words = [tank.level_m === null ? "" : `${number(tank.level_m, 2)} m`,
    tank.quality === "good" ? "" : tank.quality, tank.source === "estimated" ? "estimated" : "",
    low ? "in reserve" : ""];
  return el("tr", blind ? "alarm" : low ? "warn" : "", el("td", "", name),
    el("td", "gauge", el("div", "bar", water, reserve)), el("td", "", words.filter(Boolean).join(" · ")));
}

function pumpRow([name, { running, quality, out_of_service: isOut }]) {
  const words = running === null ? ["no reading"]
    : [running ? `${running} running` : "stopped", quality === "good" ? "" : quality];
  return el("tr", isOut ? "alarm" : "", el("td", "", name),
    el("td", "", [...words, isOut ? "out of service" : ""].filter(Boolean).join(" · ")));
}

function order({ action, value, unit, setting }) {
  if (action === "release") return "own controls";
  if (action === "flow") return `${number(value, 1)} ${unit}`;
  if (action === "valve") return value ? "open" : "shut";
  const speed = setting ? ` at ${number(100 * setting, 0)} %` : "";
  return value ? `run ${value} pump${value > 1 ? "s" : ""}${speed}` : "stop";
}

function table(title, rows, otherwise) {
  return [el("h3", "", title), rows.length ? el("table", "", ...rows) : el("p", "soft", otherwise)];
}

async function section(site) {
  const path = `/${encodeURIComponent(site.id)}`;
  const [state, setpoints] = await Promise.all([get(`${path}/state`), get(`${path}/setpoints`)]);
  const row = (...cells) => el("tr", "", ...cells.map((cell) => el("td", "", cell)));
  const isAhead = (time) => new Date(time) > new Date(site.time);
  const present = setpoints.filter((each) => !isAhead(each.at) && isAhead(each.valid_until))
    .map((each) => row("now", each.asset, order(each)));
  const next = setpoints.filter((each) => isAhead(each.at)).slice(0, 8)
    .map((each) => row(clock(site, each.at), each.asset, order(each)));
  const pumps = Object.entries(state.pumps).map(pumpRow);
  const unknown = state.unknown_tags.length
    ? [el("p", "warn", `Unknown tags: ${state.unknown_tags.join(", ")}`)] : [];
  const doubts = Object.values(state.tanks).filter((tank) => state.time && tank.source !== "measured")
    .map((tank) => el("p", "warn", `${tank.reason[0].toUpperCase()}${tank.reason.slice(1)}.`));
  const kind = setpoints.length ? ` (${setpoints[0].kind === "order" ? "orders" : "advice"})` : "";
  return el("section", "", heading(site), ...planLines(site), ...doubts, ...unknown, el("div", "columns",
    el("div", "", ...table("Levels, with reserves marked", Object.entries(state.tanks).map(tankRow), "No tanks.")),
    el("div", "", ...table(`Setpoints${kind}`, [...present, ...next], "None."), ...table("Pumps", pumps, "No pumps."))));
}

async function refresh() {
  const lost = document.getElementById("lost");
  try {
    const sections = await Promise.all((await get("")).map(section));
    document.getElementById("sites").replaceChildren(...sections);
    lost.hidden = true;
  } catch {
    lost.hidden = false;
  }
  setTimeout(refresh, 1000);
}

refresh();
