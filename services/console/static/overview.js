// The main view of a site.

import { token } from "./api.js";
import { plantDialog, pumpDialog, tankDialog } from "./asset-dialogs.js";
import { attentionPanel } from "./attention.js";
import { iso } from "./clock.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { glance } from "./glance.js";
import { levelsPanel } from "./levels.js";
import { panel, scroller } from "./parts.js";
import { timeline } from "./plot.js";
import { runsPanel } from "./runs.js";
import { schematicPanel } from "./schematic.js";
import { whyPanel } from "./why.js";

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
    glance(site, checks),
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
    "No telemetry yet",
    null,
    scroller(
      "How to send telemetry",
      h(
        "p",
        "The first plan follows the first frame of readings. Send a level for each tank, like this:",
      ),
      h("pre", `curl ${url}api/v1/telemetry${bearer} \\\n  -d ${quoted(JSON.stringify(frame))}`),
      h(
        "p",
        "Or connect the site's SCADA with ",
        h("code", "clearwell gateway"),
        ", or try a simulated plant:",
      ),
      h("pre", `clearwell simulate SITE_FILE --url ${url.slice(0, -1)}`),
      bearer &&
        h(
          "p",
          "Each needs a token with the role ingest, in ",
          h("code", "CLEARWELL_TOKEN"),
          ". Yours cannot send telemetry.",
        ),
    ),
  );
}
