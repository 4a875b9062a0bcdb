// How well the model predicts each tank, and what has been learnt of the real system.

import { seconds } from "./clock.js";
import { confirmation, open } from "./dialog.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { button, empty, group, notice, panel, scroller, sign, table, unanswered } from "./parts.js";
import { metres } from "./words.js";

const VERDICTS = {
  untested: { tone: "note", headline: "The model is not tested yet." },
  good: { tone: "good", headline: "The model is good." },
  poor: { tone: "warning", headline: "The model is poor." },
  unsafe: { tone: "alarm", headline: "The model is too poor to plan with." },
};
const TOPICS = {
  Pumps: ["flow", "head", "efficiency"],
  Pipes: ["roughness"],
  Demand: ["demand", "delay", "shape"],
  Tanks: ["area", "offset"],
};

export function modelPage(site) {
  const { model } = site;
  const tested =
    model?.tested_at && `Tested at ${site.zone.when(seconds(model.tested_at), site.now)}`;
  return h(
    "main.page",
    panel(
      "model-health",
      "Model",
      [unanswered(site, "model"), tested],
      model ? scroller("Model", verdict(model), scores(model), learnt(model)) : empty("Loading…"),
    ),
  );
}

function verdict({ verdict, summary }) {
  const { tone, headline } = VERDICTS[verdict];
  return h(
    "div.offer",
    notice(tone, h("b", headline), " ", summary),
    verdict === "unsafe" && mayAct() && button("Plan with it…", () => open(trustModelDialog())),
  );
}

const trustModelDialog = () => ({
  title: "Plan with the model again",
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      "Do this only if you know why the predictions failed. Plans keep their wider margins, and two more failed tests stop them again.",
      {
        label: "Plan with it",
        command: { action: "trust_model" },
        done: "Plans use the model again.",
      },
    ),
});

function scores({ tanks }) {
  const row = ([name, tank]) =>
    h(
      "tr",
      { key: name },
      h("th", { scope: "row" }, name),
      h("td", sign(VERDICTS[tank.verdict].tone), ` ${tank.verdict}`),
      [tank.error_m, tank.score_m, tank.poor_above_m, tank.extra_margin_m || null].map((level) =>
        h("td.figure.live", level === null ? "–" : metres(level)),
      ),
    );
  const rank = ([, tank]) => Object.keys(VERDICTS).indexOf(tank.verdict);
  const worstFirst = Object.entries(tanks).sort((a, b) => rank(b) - rank(a));
  return h(
    "div",
    h("h3", "Predictions"),
    h(
      "p.soft",
      "Every six hours, the model predicts the levels from the pumps' real runs. A tank's score " +
        "rises with its largest error at once, and falls slowly.",
    ),
    scroller(
      "Predictions",
      table(
        ["Tank", "Verdict", "Last error", "Score", "Poor above", "Extra margin"],
        worstFirst.map(row),
      ),
    ),
  );
}

function learnt({ learnt }) {
  const about = (kinds) =>
    learnt.filter(({ kind }) => kinds.includes(kind)).map(({ message }) => message);
  return h(
    "div",
    h("h3", "What has been learnt"),
    h(
      "p.soft",
      learnt.length
        ? "Plans use these. The readings cannot yet tell the rest, so it stays near the file's values."
        : "Nothing yet. Plans use the site's file as it is.",
    ),
    h(
      "div.topics",
      Object.entries(TOPICS).map(([title, kinds]) => group(title, about(kinds), 12)),
    ),
  );
}
