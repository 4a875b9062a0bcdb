// The tanks and zones that the running plan cannot keep safe, for the map to mark.

import { seconds } from "./clock.js";
import { _ } from "./language.js";

// The limits on a tank's level or on customers' water. An alarm outranks a warning.
const TONES = {
  demand: "alarm",
  supply: "alarm",
  no_pressure: "alarm",
  empty: "alarm",
  max_level: "alarm",
  min_pressure: "warning",
  reserve: "warning",
};

/** The `tone` and the `words` of each node that is at risk. */
export function risks({ plan, outline, zone, now }) {
  const found = new Map();
  const isCurrent = plan && now < seconds(plan.start) + plan.horizon_s;
  for (const { limit, asset, time, message } of isCurrent ? plan.violations : []) {
    // On a site that rations, unmet demand is intended.
    const tone = outline.rations && limit === "demand" ? "note" : TONES[limit];
    if (!tone || found.get(asset)?.tone === "alarm") continue;
    found.set(asset, {
      tone,
      words: _("at risk from {time}: {message}", { time: zone.when(seconds(time), now), message }),
    });
  }
  return found;
}
