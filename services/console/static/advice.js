// The advice page: advised beside actual for every steered asset, and the shift's switch list.

import { HOUR, seconds } from "./clock.js";
import { h } from "./dom.js";
import { N_, _ } from "./language.js";
import { button, empty, field, panel, scroller, select, sign, table, unanswered } from "./parts.js";
import { actualWords, dueNow, reasonFor, scheduled, timeOf, valueWords } from "./upcoming.js";
import { MODES, assetLabel, span } from "./words.js";

const SHIFT_HOURS = [8, 12, 24];
const STATES = {
  differs: ["warning", N_("Due")],
  unknown: ["note", N_("Due: check on site")],
  follows: [null, N_("As advised")],
  local: [null, N_("Local control")],
};
const shift = { hours: "8" };

export const advicePage = (site) => h("main.page.pair", comparison(site), switchList(site));

function comparison(site) {
  const row = (item) => {
    const [tone, words] = STATES[item.status];
    return h(
      "tr",
      { key: item.asset, class: tone },
      h("th", { scope: "row" }, assetLabel(site.outline, item.asset)),
      h("td", item.advised === null ? "–" : valueWords(site, item, item.advised)),
      h("td.live", item.actual === null ? _("unknown") : valueWords(site, item, item.actual)),
      h("td", sign(tone), " ", _(words)),
    );
  };
  const heads = [
    _("Asset"),
    site.control.mode === "advisory" ? _("Advised") : _("Ordered"),
    _("Actual"),
    _("State"),
  ];
  return panel(
    "advice",
    _("Advised and actual"),
    unanswered(site, "advice"),
    site.advice?.length
      ? scroller(_("Advised and actual"), table(heads, site.advice.map(row)))
      : empty(site.advice ? _("This site has no asset to steer.") : _("Loading the advice…")),
  );
}

function switchList(site) {
  const { zone, now, plan, brief, control } = site;
  const ends = now + shift.hours * HOUR;
  const steps = [...dueNow(site), ...scheduled(site).filter(({ at }) => at < ends)];
  const stamp = (time) => `${zone.day(time)} ${zone.time(time)}`;
  const row = (step) =>
    h(
      "tr",
      h("td", timeOf(site, step)),
      h(
        "td.wordy",
        h("b", step.words),
        h("small", step.item ? actualWords(site, step.item) : reasonFor(site, step)),
      ),
      h("td.paper"),
    );
  const lengths = SHIFT_HOURS.map((hours) => [String(hours), span(hours * HOUR)]);
  return panel(
    "switch-list",
    _("Switch list"),
    [field(_("Shift"), select(shift, "hours", lengths)), button(_("Print"), () => print())],
    h(
      "p.soft",
      _("{site}, from {start} to {end} ({zone}).", {
        site: brief.name,
        start: stamp(now),
        end: stamp(ends),
        zone: zone.name,
      }),
      ` ${_(MODES[control.mode].means)} `,
      plan &&
        _("This is the plan of {time}; a later plan replaces it.", {
          time: stamp(seconds(plan.start)),
        }),
    ),
    steps.length
      ? scroller(
          _("Switch list"),
          table([_("Time"), _("Action"), _("Done at, by")], steps.map(row)),
        )
      : empty(_("Nothing is to be switched in this time.")),
  );
}
