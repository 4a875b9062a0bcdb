// The main view of a site.

import { unacknowledged } from "./alarms.js";
import { token } from "./api.js";
import {
  isDisbelieved,
  overrideWords,
  removeOverrideDialog,
  plantDialog,
  pumpDialog,
  restoreDialog,
  tankDialog,
  trustDialog,
} from "./asset-dialogs.js";
import { iso, seconds } from "./clock.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { blockedReason, mayAct } from "./health.js";
import { N_, _, ngettext, spliced } from "./language.js";
import { levelsPanel } from "./levels.js";
import { endButton, outageWords } from "./outages.js";
import { button, empty, group, panel, scroller, sign, unanswered } from "./parts.js";
import { timeline } from "./plot.js";
import { runsPanel } from "./runs.js";
import { schematicPanel } from "./schematic.js";
import { approvalDialog, modeDialog, replanDialog, whatIfDialog } from "./site-dialogs.js";
import { address } from "./store.js";
import {
  actualWords,
  dueOfOperator,
  isPlanInControl,
  reasonFor,
  timeOf,
  upcoming,
} from "./upcoming.js";
import { MODES, STATUSES, money, nameOf, number, sentence, span } from "./words.js";

export function overview(site, checks) {
  const time = timeline(site);
  const choose = (kind, name) =>
    open({ pump: pumpDialog, tank: tankDialog, plant: plantDialog }[kind](site, name));
  const isSmall =
    site.layout?.kind !== "map" &&
    [site.state.tanks, site.state.pumps, site.outline.valves].every(
      (each) => Object.keys(each).length <= 4,
    );
  return h(
    "main.overview",
    { class: isSmall && "small-site" },
    summaryTiles(site, checks),
    h("div.side", attentionPanel(site, checks), whyPanel(site)),
    schematicPanel(site, choose),
    site.state.time ? runsPanel(site, time, choose) : firstSteps(site),
    levelsPanel(site, time, choose),
  );
}

function firstSteps({ id, outline, now }) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const url = new URL(".", location.href).href;
  const frame = {
    v: 1,
    site: id,
    time: iso(now - (now % 60)).replace(".000", ""),
    readings: outline.example,
  };
  const bearer = token.read() ? ' \\\n  -H "Authorization: Bearer $CLEARWELL_TOKEN"' : "";
  return panel(
    "runs first",
    _("No telemetry yet"),
    null,
    scroller(
      _("How to send telemetry"),
      h(
        "p",
        _(
          "The first plan follows the first frame of readings. Send a level for each tank, like this:",
        ),
      ),
      h("pre", `curl ${url}api/v1/telemetry${bearer} \\\n  -d ${quoted(JSON.stringify(frame))}`),
      h(
        "p",
        spliced(_("Or connect the site's SCADA with {command}, or try a simulated plant:"), {
          command: h("code", "clearwell gateway"),
        }),
      ),
      h("pre", `clearwell simulate SITE_FILE --url ${url.slice(0, -1)}`),
      bearer &&
        h(
          "p",
          spliced(
            _(
              "Each needs a token with the role ingest, in {variable}. Yours cannot send telemetry.",
            ),
            { variable: h("code", "CLEARWELL_TOKEN") },
          ),
        ),
    ),
  );
}

// The four answers that an operator wants first: the plan, the mode, what comes next, today's cost.

const summaryTiles = (site, checks) =>
  h(
    "div.summary-tiles",
    planTile(site, checks.plan),
    modeTile(site),
    nextTile(site),
    todayTile(site),
  );

const TILES = { plan: N_("Plan"), mode: N_("Mode"), next: N_("Next"), today: N_("Today") };

function tile(kind, { tone, aside, headline, lines, actions }) {
  const title = _(TILES[kind]);
  return h(
    "section.tile",
    { class: [kind, tone].join(" "), "aria-label": title },
    h("header", h("h2", title), h("span.aside", aside)),
    h("p.headline.live", sign(tone), h("span", headline)),
    h("div.lines", lines),
    actions && h("div.buttons", actions),
  );
}

const line = (words) => h("p", words);

function planTile(site, freshness) {
  const { plan, brief, control } = site;
  const off = blockedReason(site, true);
  const actions = mayAct() && [
    button(_("Re-plan"), () => open(replanDialog()), { off }),
    button(_("What if…"), () => open(whatIfDialog()), { off }),
  ];
  const aside = brief.planning && site.link === "live" && _("planning…");
  if (!plan) {
    const words = control.proposal
      ? _("The first one waits for approval.")
      : site.state.time
        ? _("The first one is being made.")
        : _("Waiting for telemetry.");
    return tile("plan", { aside, headline: _("No plan yet"), lines: line(words), actions });
  }
  if (control.proposal && plan.status === "fallback" && !isPlanInControl(site)) {
    return tile("plan", {
      aside,
      headline: _("None approved"),
      lines: line(_("The site is under local control.")),
      actions,
    });
  }
  // On a site that rations, unmet demand is intended and is not a fault.
  const isRationing =
    site.outline.rations &&
    plan.status === "relaxed" &&
    plan.violations.every((each) => each.limit === "demand");
  const { name, tone } = isRationing
    ? { name: N_("Rationing"), tone: "note" }
    : STATUSES[plan.status];
  const made = _("Made at {time}.", { time: site.zone.when(seconds(plan.start), site.now) });
  const words = {
    verified: `${made} ${_("Every limit holds.")}`,
    relaxed: `${made} ${isRationing ? _("Only demand is not met.") : ngettext("It breaks {count} limit.", "It breaks {count} limits.", plan.violations.length)}`,
    fallback: isPlanInControl(site)
      ? _("The previous plan continues.")
      : _("The site is under local control."),
  }[plan.status];
  return tile("plan", {
    tone: site.link !== "live" ? null : tone === "alarm" ? tone : (freshness.tone ?? tone),
    aside,
    headline: freshness.warning ? `${_(name)} (${freshness.text})` : _(name),
    lines: line(words),
    actions,
  });
}

function modeTile(site) {
  const { mode, proposal } = site.control;
  const actions = [
    proposal &&
      button(_("Review plan"), () => open(approvalDialog(site)), {
        class: "primary",
        off: site.link === "live" ? "" : blockedReason(site),
      }),
    mayAct() &&
      button(_("Change mode"), () => open(modeDialog(site)), { off: blockedReason(site) }),
  ];
  return tile(
    "mode",
    proposal
      ? {
          tone: "decide",
          aside: _(MODES[mode].name),
          headline: _("Approval needed"),
          lines: line(
            _("A plan is waiting: {status}.", {
              status: _(STATUSES[proposal.status].name).toLowerCase(),
            }),
          ),
          actions,
        }
      : { headline: _(MODES[mode].name), lines: line(_(MODES[mode].means)), actions },
  );
}

function nextTile(site) {
  const [next, ...later] = upcoming(site);
  if (!site.advice || site.failed.has("advice"))
    return tile("next", {
      headline: _("Not known"),
      lines: line(_("The advice is not up to date.")),
    });
  if (!next) {
    const words = isPlanInControl(site)
      ? _("Everything stays as it is until the plan ends.")
      : _("The site is under local control.");
    return tile("next", { headline: _("Nothing is scheduled"), lines: line(words) });
  }
  const together = later.filter((each) => timeOf(site, each) === timeOf(site, next)).length;
  const isAdvice = site.control.mode === "advisory";
  const after = next.item && later.find((each) => !each.item);
  return tile("next", {
    tone: isAdvice && next.item && (next.item.status === "differs" ? "warning" : "decide"),
    aside: [
      isAdvice && _("advice"),
      next.item ? _("due") : _("in {span}", { span: span(next.at - site.now) }),
    ]
      .filter(Boolean)
      .join(" · "),
    headline: [
      h("time", timeOf(site, next)),
      h("span", { class: next.words.length > 20 && "long" }, ` ${next.words}`),
    ],
    lines: [
      line(next.item ? actualWords(site, next.item) : reasonFor(site, next)),
      together > 0
        ? line(
            h(
              "a",
              { href: address(site.id, "advice") },
              _("With {count} more: see the list.", { count: together }),
            ),
          )
        : after &&
          line(_("Then at {time}: {words}.", { time: timeOf(site, after), words: after.words })),
    ],
  });
}

function todayTile(site) {
  const { today } = site;
  if (!today || today.cost === null || !site.state.time) {
    return tile("today", {
      aside: unanswered(site, "today"),
      headline: _("No cost yet"),
      lines: line(sentence(today?.note)),
    });
  }
  const { currency, projected } = today;
  const { cost, baseline_cost: baseline } = projected ?? today;
  if (!cost && !baseline)
    return tile("today", {
      headline: _("No cost"),
      lines: line(_("Nothing has been spent today.")),
    });
  const bar = (kind, label, amount) => [
    h("span", label),
    h(
      "span.track",
      h("i", {
        class: kind,
        style: { width: `${(100 * Math.max(amount, 0)) / (Math.max(cost, baseline) || 1)}%` },
      }),
    ),
    h("span.value", money(amount, currency)),
  ];
  // Part of a day shows only who has pumped first, so only the whole day is compared.
  const percent = Math.round(100 * Math.abs(projected?.saving));
  const verdict = !projected
    ? _("The comparison comes when the day ends.")
    : !percent
      ? _("Forecast: the same as local control.")
      : projected.saving > 0
        ? _("Forecast: {percent} % less than local control.", { percent: number(percent) })
        : _("Forecast: {percent} % more than local control.", { percent: number(percent) });
  const since = { time: site.zone.when(seconds(today.since), site.now) };
  const basis =
    site.control.mode === "advisory"
      ? _("This is the cost by midnight, if the advice is followed.")
      : _("This is the cost by midnight, if the plan is followed.");
  return tile("today", {
    aside:
      unanswered(site, "today") ||
      (today.complete ? _("since {time}", since) : _("partial, since {time}", since)),
    headline: money(today.cost, currency),
    lines: [
      line(verdict),
      projected &&
        h(
          "div.costs.live",
          { title: basis },
          bar(
            "run",
            site.control.mode === "advisory" ? _("Day as advised") : _("Day as planned"),
            cost,
          ),
          bar("local", _("Local control"), baseline),
        ),
    ],
  });
}

// What needs attention, and what operators have set.

function attentionPanel(site, checks) {
  const held = [...site.control.overrides, ...site.control.reserves];
  const items = (site.attention ?? []).filter(
    (item) => !["override", "reserve_set", "maintenance"].includes(item.kind),
  );
  const tally = ["alarm", "warning"]
    .map((severity) => [severity, items.filter((item) => item.severity === severity).length])
    .filter(([, many]) => many);
  const isKnown =
    site.attention && site.state.time && site.link === "live" && !site.failed.has("attention");
  const hasBanner = Object.values(checks).some((check) => check.warning);
  const unchecked = dueOfOperator(site).length;
  const unseen = unacknowledged(site).length;
  const headline =
    tally
      .map(([severity, many]) =>
        severity === "alarm"
          ? ngettext("{count} alarm", "{count} alarms", many)
          : ngettext("{count} warning", "{count} warnings", many),
      )
      .join(", ") ||
    (!isKnown && _("Not known")) ||
    (unchecked > 0 && _("Assets to check: {count}", { count: unchecked })) ||
    (hasBanner || unseen ? _("Nothing else") : _("Nothing abnormal"));
  const tone = tally[0]?.[0] ?? (isKnown && !hasBanner && !unchecked && !unseen && "good");
  const offer = (label, asset, dialog) =>
    mayAct() &&
    button(label, () => open(dialog(asset)), {
      off: blockedReason(site),
      "aria-label": `${label} ${nameOf(asset)}`,
    });
  return panel(
    `attention ${tone || ""}`,
    _("Attention"),
    unanswered(site, "attention"),
    h("p.headline.live", { role: "status" }, sign(tone), h("span", headline)),
    scroller(
      _("What needs attention"),
      h(
        "ul.items",
        items
          .filter((item) => item.severity !== "note")
          .map((item) =>
            h(
              "li",
              sign(item.severity),
              h("span", sentence(item.message, site.names)),
              item.kind === "out_of_service" && offer(_("Restore"), item.asset, restoreDialog),
              item.kind === "outage_overdue" &&
                site.control.outages
                  .filter((each) => each.is_overdue && each.asset === item.asset)
                  .map((each) => endButton(site, each)),
              isDisbelieved(site, item) && offer(_("Trust"), item.asset, trustDialog),
            ),
          ),
        site.control.outages
          .filter((each) => !each.is_overdue)
          .map((each) =>
            h(
              "li",
              sign("manual"),
              h("span", outageWords(site, each)),
              each.has_begun && endButton(site, each),
            ),
          ),
        held.map((each) =>
          h(
            "li",
            { key: `${each.state} ${each.asset}` },
            sign("manual"),
            h("span", h("b", nameOf(each.asset)), ` ${overrideWords(site, each)}`),
            offer(_("Remove override"), each.asset, removeOverrideDialog),
          ),
        ),
        items
          .filter((item) => item.severity === "note")
          .map((item) => h("li.soft", sign("note"), h("span", sentence(item.message, site.names)))),
      ),
    ),
  );
}

// Why the plan is as it is.

const MAX_SWITCHES = 20;

function whyPanel(site) {
  const { plan, why } = site;
  if (!plan) return panel("why", _("Why"), null, empty(_("Each plan gives its reasons here.")));
  const said = (lines = []) => lines.map((words) => sentence(words, site.names));
  const coming = upcoming(site)
    .slice(1, MAX_SWITCHES)
    .map((each) => [
      h("time", timeOf(site, each)),
      h("span", h("b", each.words), h("span.soft", reasonFor(site, each))),
    ]);
  return panel(
    "why",
    _("Why"),
    unanswered(site, "why"),
    scroller(
      _("The plan's reasons"),
      h("p.summary", why?.summary),
      group(_("Forecast shortages"), said(shortages(plan)), 3),
      group(_("What triggered this plan"), said(why?.trigger ?? [plan.cause]), 3),
      group(_("What changed"), said(why?.changes), 3),
      group(_("Binding constraints"), said(why?.binding.map((each) => each.message)), 3),
      group(_("After the next switch"), coming, 2, "coming"),
      group(_("Assumptions"), said(plan.notes), 2),
      site.today?.note &&
        h("details", h("summary", _("How today's cost is calculated")), site.today.note),
    ),
  );
}

const shortages = ({ outcome }) =>
  Object.entries(outcome.shortfall_m3)
    .filter(([, m3]) => m3 >= 0.5)
    .sort(([a, first], [b, second]) => second / outcome.demand_m3[b] - first / outcome.demand_m3[a])
    .map(([zone, m3]) =>
      _("Zone {zone} gets {percent} % of its demand", {
        zone: nameOf(zone),
        percent: number(100 * (1 - m3 / outcome.demand_m3[zone])),
      }),
    );
