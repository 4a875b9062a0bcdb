// How well the model predicts each tank, and what has been learnt of the real system.

import { seconds } from "./clock.js";
import { confirmation, open } from "./dialog.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { N_, _ } from "./language.js";
import { button, empty, group, notice, panel, scroller, sign, table, unanswered } from "./parts.js";
import { height, nameOf } from "./words.js";

const VERDICTS = {
  untested: { name: N_("untested"), tone: "note", headline: N_("The model is not tested yet.") },
  good: { name: N_("good"), tone: "good", headline: N_("The model is good.") },
  poor: { name: N_("poor"), tone: "warning", headline: N_("The model is poor.") },
  unsafe: {
    name: N_("unsafe"),
    tone: "alarm",
    headline: N_("The model is too poor to plan with."),
  },
};
const TOPICS = [
  [N_("Pumps"), ["flow", "head", "efficiency"]],
  [N_("Pipes"), ["roughness"]],
  [N_("Demand"), ["demand", "delay", "shape"]],
  [N_("Tanks"), ["area", "offset"]],
];

export function modelPage(site) {
  const { model } = site;
  const tested =
    model?.tested_at &&
    _("Tested at {time}", { time: site.zone.when(seconds(model.tested_at), site.now) });
  return h(
    "main.page",
    panel(
      "model-health",
      _("Model"),
      [unanswered(site, "model"), tested],
      model
        ? scroller(_("Model"), verdict(model), scores(model), learnt(model))
        : empty(_("Loading…")),
    ),
  );
}

function verdict({ verdict, summary }) {
  const { tone, headline } = VERDICTS[verdict];
  return h(
    "div.offer",
    notice(tone, h("b", _(headline)), " ", summary),
    verdict === "unsafe" && mayAct() && button(_("Plan with it…"), () => open(trustModelDialog())),
  );
}

const trustModelDialog = () => ({
  title: _("Plan with the model again"),
  view: (site, dialog) =>
    confirmation(
      site,
      dialog,
      _(
        "Do this only if you know why the predictions failed. Plans keep their wider margins, and two more failed tests stop them again.",
      ),
      {
        label: _("Plan with it"),
        command: { action: "trust_model" },
        done: _("Plans use the model again."),
      },
    ),
});

function scores({ tanks }) {
  const row = ([name, tank]) =>
    h(
      "tr",
      { key: name },
      h("th", { scope: "row" }, nameOf(name)),
      h("td", sign(VERDICTS[tank.verdict].tone), " ", _(VERDICTS[tank.verdict].name)),
      [tank.error_m, tank.score_m, tank.poor_above_m, tank.extra_margin_m || null].map((level) =>
        h("td.figure.live", level === null ? "–" : height(level)),
      ),
    );
  const rank = ([, tank]) => Object.keys(VERDICTS).indexOf(tank.verdict);
  const worstFirst = Object.entries(tanks).sort((a, b) => rank(b) - rank(a));
  return h(
    "div",
    h("h3", _("Predictions")),
    h(
      "p.soft",
      _(
        "Every six hours, the model predicts the levels from the pumps' real runs. A tank's score rises with its largest error at once, and falls slowly.",
      ),
    ),
    scroller(
      _("Predictions"),
      table(
        [_("Tank"), _("Verdict"), _("Last error"), _("Score"), _("Poor above"), _("Extra margin")],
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
    h("h3", _("What has been learnt")),
    h(
      "p.soft",
      learnt.length
        ? _(
            "Plans use these. The readings cannot yet tell the rest, so it stays near the file's values.",
          )
        : _("Nothing yet. Plans use the site's file as it is."),
    ),
    h(
      "div.topics",
      TOPICS.map(([title, kinds]) => group(_(title), about(kinds), 12)),
    ),
  );
}
