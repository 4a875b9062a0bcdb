// What needs attention, and what operators have set.

import { heldWords, liftDialog, restoreDialog } from "./asset-dialogs.js";
import { open } from "./dialog.js";
import { h } from "./dom.js";
import { hindrance, mayAct } from "./health.js";
import { button, panel, scroller, sign, unanswered } from "./parts.js";
import { count, sentence } from "./words.js";

export function attentionPanel(site, checks) {
  const held = [...site.control.overrides, ...site.control.reserves];
  const items = (site.attention ?? []).filter(
    (item) => !["override", "reserve_set"].includes(item.kind),
  );
  const tally = ["alarm", "warning"]
    .map((severity) => [severity, items.filter((item) => item.severity === severity).length])
    .filter(([, many]) => many);
  const isKnown =
    site.attention && site.state.time && site.link === "live" && !site.failed.has("attention");
  const hasBanner = Object.values(checks).some((check) => check.warning);
  const headline =
    tally.map(([severity, many]) => count(many, severity)).join(", ") ||
    (!isKnown ? "Not known" : hasBanner ? "Nothing else" : "Nothing abnormal");
  const tone = tally[0]?.[0] ?? (isKnown && !hasBanner && "good");
  const offer = (label, asset, dialog) =>
    mayAct() &&
    button(label, () => open(dialog(asset)), {
      off: hindrance(site),
      "aria-label": `${label} ${asset}`,
    });
  return panel(
    `attention ${tone || ""}`,
    "Attention",
    unanswered(site, "attention"),
    h("p.headline.live", { role: "status" }, sign(tone), h("span", headline)),
    scroller(
      "What needs attention",
      h(
        "ul.items",
        items
          .filter((item) => item.severity !== "note")
          .map((item) =>
            h(
              "li",
              sign(item.severity),
              h("span", sentence(item.message, site.names)),
              item.kind === "out_of_service" && offer("Restore", item.asset, restoreDialog),
            ),
          ),
        held.map((each) =>
          h(
            "li",
            { key: `${each.state} ${each.asset}` },
            sign("manual"),
            h("span", h("b", each.asset), ` ${heldWords(site, each)}`),
            offer("Lift", each.asset, liftDialog),
          ),
        ),
        items
          .filter((item) => item.severity === "note")
          .map((item) => h("li.soft", sign("note"), h("span", sentence(item.message, site.names)))),
      ),
    ),
  );
}
