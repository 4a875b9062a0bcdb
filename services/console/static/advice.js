// The advice page: advised beside actual for every steered asset, and the shift's switch list.

import { HOUR, seconds } from "./clock.js";
import { h } from "./dom.js";
import { button, empty, field, panel, scroller, select, sign, table, unanswered } from "./parts.js";
import { actualWords, dueNow, reasonFor, scheduled, timeOf, valueWords } from "./upcoming.js";
import { MODES, assetLabel, span } from "./words.js";

const SHIFT_HOURS = [8, 12, 24];
const STATES = {
  differs: ["warning", "Due"],
  unknown: ["note", "Due: check on site"],
  follows: [null, "As advised"],
  local: [null, "Local control"],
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
      h("td.live", item.actual === null ? "unknown" : valueWords(site, item, item.actual)),
      h("td", sign(tone), ` ${words}`),
    );
  };
  const heads = ["Asset", site.control.mode === "advisory" ? "Advised" : "Ordered", "Actual", "State"];
  return panel(
    "advice",
    "Advised and actual",
    unanswered(site, "advice"),
    site.advice?.length
      ? scroller("Advised and actual", table(heads, site.advice.map(row)))
      : empty(site.advice ? "This site has no asset to steer." : "Loading the advice…"),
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
    "Switch list",
    [field("Shift", select(shift, "hours", lengths)), button("Print", () => print())],
    h(
      "p.soft",
      `${brief.name}, from ${stamp(now)} to ${stamp(ends)} (${zone.name}). `,
      `${MODES[control.mode].means} `,
      plan && `This is the plan of ${stamp(seconds(plan.start))}; a later plan replaces it.`,
    ),
    steps.length
      ? scroller("Switch list", table(["Time", "Action", "Done at, by"], steps.map(row)))
      : empty("Nothing is to be switched in this time."),
  );
}
