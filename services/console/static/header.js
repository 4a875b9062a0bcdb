// The bar across the top, and the banner that says when the page cannot be trusted.

import { token } from "./api.js";
import { h } from "./dom.js";
import { mayAct } from "./health.js";
import { sensorsOf, siteTone } from "./pages.js";
import { button, sign } from "./parts.js";
import { signOut } from "./sign-in.js";
import { address, store } from "./store.js";
import { span } from "./words.js";

const CHECKS = {
  connection: "Connection",
  telemetry: "Telemetry",
  plan: "Plan",
  dispatcher: "Dispatcher",
};

export function header(site, checks) {
  return h(
    "header.top",
    h(
      "div.place",
      h("span.brand", "Clearwell"),
      h("h1.name", site ? (site.brief?.name ?? site.id) : "Sites"),
    ),
    tabs(site),
    h(
      "ul.checks",
      { "aria-label": "Freshness" },
      Object.entries(checks).map(([name, { tone, text }]) =>
        h("li", { class: tone }, sign(tone), h("span", h("small", CHECKS[name]), " ", text)),
      ),
    ),
    site?.brief && clock(site),
    h(
      "div.who",
      h("span.name", h("small", mayAct() ? "Operator" : "View only"), " ", store.me.name),
      token.read() && button("Sign out", signOut),
    ),
  );
}

function tabs(site) {
  const tab = (page, label, tone, many) =>
    h(
      "a",
      { href: address(site?.id, page), "aria-current": store.page === page && "page" },
      label,
      many > 0 && h("span.badge", sign(tone), many),
    );
  const doubtful = site?.state?.time
    ? sensorsOf(site).filter(([, { quality }]) => quality !== "good").length
    : 0;
  const others = (store.sites ?? [])
    .filter((brief) => brief.id !== site?.id)
    .map(siteTone)
    .filter(Boolean);
  return h(
    "nav",
    { "aria-label": "Pages" },
    site && [
      tab("overview", "Overview"),
      tab("sensors", "Sensors", "warning", doubtful),
      tab("audit", "Audit"),
    ],
    tab(
      "sites",
      "Sites",
      ["alarm", "warning", "decide"].find((tone) => others.includes(tone)),
      others.length,
    ),
  );
}

function clock({ zone, now, brief }) {
  const lead =
    Math.abs(brief.lead_s) >= 120 &&
    `This site's clock is ${span(Math.abs(brief.lead_s))} ${brief.lead_s < 0 ? "behind" : "ahead of"} real time.`;
  return h(
    "div.clock",
    { title: lead },
    h("time.live", zone.time(now)),
    h("span", h("small", zone.day(now)), " ", h("small", zone.name, lead && " · not real time")),
  );
}

/** Only the first words are announced, since the rest counts the seconds. */
export function banner(checks) {
  const failing = Object.entries(checks).filter(([, check]) => check.warning);
  return h(
    "div.banner",
    { role: "alert", "aria-atomic": "false" },
    failing.map(([key, { tone, warning, detail }]) =>
      h(
        "p",
        { key, class: tone },
        sign(tone),
        h("span", h("b", warning), " ", h("span", { "aria-live": "off" }, detail)),
      ),
    ),
  );
}
