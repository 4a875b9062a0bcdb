// The History page: any day's levels, runs, plans and alarms, and the savings of any period.

import { download, get, sitePath } from "./api.js";
import { tankOf } from "./assets.js";
import { DAY, HOUR, dateWords, seconds } from "./clock.js";
import { failure, report } from "./dialog.js";
import { h } from "./dom.js";
import { N_, _ } from "./language.js";
import { levelBands, levelMarks, levelScale, pastPaths } from "./levels.js";
import {
  button,
  empty,
  field,
  input,
  legend,
  notice,
  panel,
  scroller,
  select,
  sign,
  table,
} from "./parts.js";
import { axis, plot, scale, spansOf, steps, timeAxis, timesOf } from "./plot.js";
import { bars, priceRow, tariffShading } from "./runs.js";
import { redraw } from "./store.js";
import { inUnits, unitOf } from "./units.js";
import { STATUSES, flow, height, money, nameOf, number, sentence } from "./words.js";

const REFRESH_MS = 30_000;
const RETRY_MS = 3000;
const ALARM_EVENTS = {
  raised: N_("Alarm raised"),
  worsened: N_("Alarm worsened"),
  cleared: N_("Alarm cleared"),
  acknowledged: N_("Alarm acknowledged"),
  shelved: N_("Alarm shelved"),
  unshelved: N_("Alarm unshelved"),
};

// Dates are as in a date field: 2026-12-18.
const wallOf = (date) => seconds(`${date}T00:00Z`);
const isDate = (text) => /^[2-8]\d{3}-\d\d-\d\d$/.test(text);
const after = (date, days) =>
  new Date(1000 * (wallOf(date) + days * DAY)).toISOString().slice(0, 10);
const period = (first, last) => `from=${first}&until=${after(last, 1)}`;

export function historyPage(site) {
  const today = site.zone.field(site.now).slice(0, 10);
  site.past ??= { day: today, first: after(today, -30), last: today, by: "day", asked: {} };
  return h("main.page.history", dayPanel(site, today), savingsPanel(site, today));
}

/** The answer so far, as { body, error }. It is asked for again while the page is on view. */
function answer(site, route, query) {
  const { asked } = site.past;
  if (asked[route]?.query !== query) asked[route] = { query, dueAt: 0 };
  const each = asked[route];
  if (Date.now() >= each.dueAt) {
    each.dueAt = Infinity;
    get(sitePath(site.id, `/${route}?${query}`))
      .then(
        (body) => Object.assign(each, { body, error: "", dueAt: Date.now() + REFRESH_MS }),
        (error) => Object.assign(each, { error: failure(error), dueAt: Date.now() + RETRY_MS }),
      )
      .then(redraw);
  }
  return each;
}

const saver = (site, label, file, query, date) =>
  button(label, () =>
    download(sitePath(site.id, `/${file}?${query}`), `${site.id}-${date}-${file}`).catch((error) =>
      report("alarm", _("No export. {reason}", { reason: failure(error) })),
    ),
  );

function dayPanel(site, today) {
  const { past } = site;
  const query = isDate(past.day) && period(past.day, past.day);
  const { body, error } = query ? answer(site, "history", query) : {};
  const move = (label, days, off) =>
    button(
      label,
      () => {
        past.day = query ? after(past.day, days) : today;
        redraw();
      },
      { off },
    );
  const hasData = body?.times.length > 1;
  return panel(
    "day",
    _("History"),
    [
      move(_("Day before"), -1),
      field(_("Day"), input(past, "day", { type: "date", max: today })),
      move(_("Day after"), 1, past.day >= today ? _("That day has not begun.") : ""),
      query && saver(site, _("Export CSV"), "history.csv", query, past.day),
      query && saver(site, _("Export plans and alarms"), "logbook.csv", query, past.day),
    ],
    error && notice("warning", error),
    !query
      ? empty(_("Choose a day."))
      : !body
        ? !error && empty(_("Loading the day…"))
        : scroller(
            _("The day"),
            hasData ? charts(site, body) : empty(_("No telemetry is kept of this day.")),
            logbook(site, body),
          ),
  );
}

function charts(site, day) {
  // Some clocks skip midnight itself.
  const [from, until] = [0, DAY]
    .map((later) => wallOf(site.past.day) + later)
    .map((wall) => site.zone.fromWall(wall) ?? site.zone.fromWall(wall + HOUR));
  const time = timeAxis(site, from, until, from, 3 * HOUR);
  const times = timesOf(day);
  const spans = (values) => spansOf(times, values);
  const prices = new Map(Object.entries(day.prices_per_kwh).map(([t, each]) => [t, spans(each)]));
  const row = (kind, name, remark, chart) =>
    h(
      "div.row",
      { key: `${kind} ${name}`, class: kind },
      h(
        "span.label",
        h("span.name", { title: nameOf(name) }, nameOf(name)),
        h("span.value", remark),
      ),
      h("span.chart", chart),
    );
  const curve = (name, values, unit) => {
    const most = Math.max(...values, 0);
    const path = h("path.measured", {
      d: steps(time, scale(-0.06 * most, 1.1 * most), spans(values)),
    });
    return row("plant", name, _("up to {most}", { most: unit(most) }), plot(time, null, path));
  };
  const runs = ([name, each]) => {
    const pumps = site.outline.pumps[name]?.count ?? 1;
    const ran = each.map((run) => ({
      from: seconds(run.from),
      until: seconds(run.until),
      value: run.running / pumps,
    }));
    const hours = ran.reduce((sum, run) => sum + (run.until - run.from) / HOUR, 0);
    const chart = plot(time, tariffShading(site, time, prices, name), bars(site, time, "ran", ran));
    return row("switch", name, `${number(hours, 1)} h`, chart);
  };
  const powers = Object.values(day.power_kw);
  const power = times.map((_, index) =>
    powers.every((each) => each[index] === null)
      ? null
      : powers.reduce((sum, each) => sum + each[index], 0),
  );
  const currency = site.today?.currency;
  return [
    prices.size > 0 && priceRow(site, time, prices, { currency }),
    powers.length > 0 && curve(_("Power"), power, (kw) => `${number(kw)} kW`),
    Object.entries(day.runs).map(runs),
    Object.entries(day.flows_lps).map(([name, values]) => curve(name, values, flow)),
    h("div.row.hours", h("span"), axis(time)),
    h(
      "div.aside",
      legend(["measured", _("measured")], ["estimated", _("estimated")], ["reserve", _("reserve")]),
    ),
    h(
      "div.tanks",
      Object.keys(day.levels_m).map((name) => tankChart(site, day, time, name)),
    ),
  ];
}

function tankChart(site, day, time, name) {
  const levels = day.levels_m[name];
  const known = levels.filter((level) => level !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  // A tank that the site no longer has is drawn between its extremes.
  const gone = { min_level_m: 0, reserve: 0, max_level_m: Math.max(high, 1), drought_bands: [] };
  const tank = site.state.tanks[name] ? tankOf(site, name) : gone;
  // Drought bands change with the month, and only this month's are known here.
  const isThisMonth = site.zone.field(site.now).slice(0, 7) === site.past.day.slice(0, 7);
  const shown = isThisMonth ? tank : { ...tank, drought_bands: [] };
  const points = levels.map((level, n) => [timesOf(day)[n], level, day.estimated[name][n]]);
  return h(
    "div.tank",
    { key: name },
    h("span.name", { title: nameOf(name) }, _("Tank {asset}:", { asset: nameOf(name) })),
    h(
      "span.value",
      known.length ? _("{from} to {to}", { from: height(low), to: height(high) }) : height(null),
    ),
    h(
      "span.chart",
      plot(time, levelBands(shown), pastPaths(time, levelScale(shown), points)),
      levelMarks(shown),
    ),
    axis(time, { sparse: true }),
  );
}

/** A plan that only goes on with the schedule before it is left to the export. */
function logbook(site, { plans, alarms }) {
  const entries = [
    ...plans
      .filter((plan) => !plan.kept)
      .map(({ start, status, cause }) => [start, STATUSES[status].tone, _("New plan"), cause]),
    ...alarms.map(({ time, event, severity, message, by }) => [
      time,
      ["raised", "worsened"].includes(event) && severity,
      _(ALARM_EVENTS[event]),
      message,
      by,
    ]),
  ].sort((a, b) => seconds(a[0]) - seconds(b[0]));
  const row = ([time, tone, what, words, by]) =>
    h(
      "tr",
      h("td", site.zone.time(seconds(time))),
      h("td", sign(tone), ` ${what}`),
      h("td.wordy", sentence(words, site.names)),
      h("td", by),
    );
  return (
    entries.length > 0 && [
      h("h3", _("Plans and alarms")),
      table([_("Time"), _("Event"), _("What happened"), _("Who")], entries.map(row)),
    ]
  );
}

function savingsPanel(site, today) {
  const { past } = site;
  const isValid = isDate(past.first) && isDate(past.last) && past.first <= past.last;
  const query = isValid && period(past.first, past.last);
  const { body, error } = query ? answer(site, "savings", query) : {};
  const groups = [
    ["day", _("By day")],
    ["week", _("By week")],
    ["month", _("By month")],
  ];
  return panel(
    "savings",
    _("Savings"),
    [
      field(_("From"), input(past, "first", { type: "date", max: today })),
      field(_("To"), input(past, "last", { type: "date", max: today })),
      field(_("Rows"), select(past, "by", groups)),
      query && saver(site, _("Export CSV"), "savings.csv", `${query}&by=${past.by}`, past.last),
      query && saver(site, _("Save the report"), "savings.html", query, past.last),
    ],
    error && notice("warning", error),
    !query
      ? empty(_("Choose a first day, and a last day that is not before it."))
      : body
        ? savingsTable(body, body[`${past.by}s`])
        : !error && empty(_("Loading the savings…")),
  );
}

function savingsTable({ total, currency }, periods) {
  const figure = (value, words) => h("td.figure", value === null ? "–" : words(value));
  const amount = (cost) => money(cost, "");
  const row = (each) =>
    h(
      "tr",
      { key: each.date },
      h(
        "th",
        { scope: "row" },
        each.date === each.last
          ? dateWords(each.date)
          : _("{from} to {to}", { from: dateWords(each.date), to: dateWords(each.last) }),
        each.ongoing
          ? h("small", _("The day has not ended."))
          : each.compared_hours < daysIn(each) * 24 - 1.5 &&
              h("small", _("Only {count} h are compared.", { count: number(each.compared_hours) })),
      ),
      figure(each.energy_kwh, number),
      figure(each.volume_m3, (m3) => number(inUnits("volume", m3))),
      figure(each.cost, amount),
      figure(each.ongoing ? null : each.baseline_cost, amount),
      figure(each.saving, (share) => `${number(100 * share, 1)} %`),
    );
  return [
    h("p.verdict", verdict(total, currency)),
    periods.length > 0 &&
      scroller(
        _("Savings by period"),
        table(
          [
            _("Days"),
            "kWh",
            unitOf("volume"),
            currency ? _("Cost ({currency})", { currency }) : _("Cost"),
            _("Local control"),
            _("Saving"),
          ],
          periods.map(row).reverse(),
        ),
      ),
    h(
      "p.soft.small",
      _(
        "Local control is simulated, and corrected for the water left in the tanks. Demand charges are left out.",
      ),
    ),
  ];
}

const daysIn = ({ date, last }) => 1 + (wallOf(last) - wallOf(date)) / DAY;

function verdict(total, currency) {
  if (!total) return _("No day of this period has both ended and had telemetry.");
  if (total.saving === null) return _("No saving can be stated for this period.");
  const amount = money(Math.abs(total.saved), currency);
  const percent = number(100 * Math.abs(total.saving), 1);
  return total.saving >= 0
    ? _("The site paid {amount} less than local control would have, a saving of {percent} %.", {
        amount,
        percent,
      })
    : _("The site paid {amount} more than local control would have, an increase of {percent} %.", {
        amount,
        percent,
      });
}
