// Starts the console, follows its address, and draws the page.

import { advicePage } from "./advice.js";
import { alarmStrip, alarmTitle, alarmsPage, standing, unacknowledged } from "./alarms.js";
import { get, token } from "./api.js";
import { dialogView, resultView } from "./dialog.js";
import { h, patch } from "./dom.js";
import { Feed } from "./feed.js";
import { gatewaysPage, troubledGateways } from "./gateways.js";
import { connectionOf, health, mayAct } from "./health.js";
import { historyPage } from "./history.js";
import { sound, soundNotice } from "./horn.js";
import { N_, _, language, loadLanguage, wantedLanguage } from "./language.js";
import { modelPage } from "./model-health.js";
import { outagesPage } from "./outages.js";
import { overview } from "./overview.js";
import { auditPage, sensorsOf, sensorsPage, siteTone, sitesPage } from "./pages.js";
import { button, empty, languageChooser, notice, sign, translationNote } from "./parts.js";
import { pumpsPage } from "./pump-health.js";
import { identify, signInPage, signOut } from "./sign-in.js";
import { address, drawWith, redraw, redrawSoon, store } from "./store.js";
import { useUnits } from "./units.js";
import { dueOfOperator } from "./upcoming.js";
import { span, useNames } from "./words.js";

const PAGES = new Map(
  Object.entries({
    overview,
    advice: advicePage,
    alarms: alarmsPage,
    history: historyPage,
    pumps: pumpsPage,
    outages: outagesPage,
    model: modelPage,
    sensors: sensorsPage,
    gateways: gatewaysPage,
    audit: auditPage,
    sites: sitesPage,
  }),
);
const LIST_MS = { onView: 2000, aside: 10_000 };
const root = document.getElementById("console");
let listTimer = null;

function view() {
  if (store.signIn) return signInPage(store.signIn, refreshSites, follow);
  const { site, page } = store;
  useUnits(site?.outline?.units);
  useNames(site?.outline?.names);
  const checks = site && page !== "sites" ? health(site) : { connection: connectionOf(null) };
  if (!store.me || !store.sites) return [banner(checks), empty(_("Connecting…"))];
  document.title = [
    alarmTitle(site),
    (site?.failed.has("alarms") || Object.values(checks).some((check) => check.warning)) &&
      _("STALE"),
    site?.brief?.name,
    "Clearwell",
  ]
    .filter(Boolean)
    .join(" · ");
  const isStale = checks.connection.tone || checks.telemetry?.warning;
  return h(
    "div.frame",
    { class: isStale && (checks.connection.tone ? "stale lost" : "stale") },
    header(site, checks),
    banner(checks),
    alarmStrip(site),
    soundNotice(),
    page === "sites" || site.isLoaded
      ? PAGES.get(page)(site, checks)
      : h("main.page", empty(_("Connecting…"))),
    translationNote(),
    store.dialog && dialogView(site, store.dialog),
    resultView(store.result),
  );
}

function draw() {
  try {
    patch(root, [view()]);
  } catch (error) {
    // A page that has stopped updating must not look live.
    patch(root, [
      notice(
        "alarm",
        _("The console cannot show this site ({reason}). Try reloading the page.", {
          reason: error.message,
        }),
      ),
    ]);
    throw error;
  }
}

/** The site that the address names, in brief, and the name of the page. */
function addressed() {
  const [asked, sites] = [new URLSearchParams(location.hash.slice(1)), store.sites ?? []];
  const id = asked.get("site") ?? (sites.length === 1 ? sites[0].id : null);
  const brief = sites.find((each) => each.id === id);
  const page = !brief ? "sites" : PAGES.has(asked.get("page")) ? asked.get("page") : "overview";
  return { brief, page };
}

async function follow() {
  await loadLanguage(wantedLanguage(addressed().brief?.language));
  const { brief, page } = addressed(); // it may have changed meanwhile
  if (store.sites && page !== store.page) Object.assign(store, { page, filter: "", dialog: null });
  if (store.site?.id !== brief?.id || (store.site && store.site.language !== language())) {
    store.site?.close();
    Object.assign(store, { site: brief ? new Feed(brief.id) : null, dialog: null });
  }
  redraw();
}

async function refreshSites() {
  clearTimeout(listTimer);
  try {
    // The service may have come back with other tokens.
    if (!store.signIn && (!store.me || store.listLost)) await identify();
    if (store.signIn) return;
    const [sites, worst] = await Promise.all([
      get("sites", LIST_MS.aside / 2),
      get("attention", LIST_MS.aside / 2),
    ]);
    if (store.me) Object.assign(store, { sites, worst, listLost: false });
  } catch {
    store.listLost = true;
  }
  await follow();
  clearTimeout(listTimer);
  listTimer = setTimeout(
    refreshSites,
    store.page === "sites" || store.listLost ? LIST_MS.onView : LIST_MS.aside,
  );
}

// An open iframe delays the load event, so a screenshot taken on load shows the site's data.
async function start() {
  const latch = document.head.appendChild(document.createElement("iframe"));
  latch.contentDocument.open();
  await follow();
  await refreshSites();
  await store.site?.ready;
  latch.contentDocument.close();
  latch.remove();
}

// The bar across the top, and the banner that says when the page cannot be trusted.

const CHECKS = {
  connection: N_("Connection"),
  telemetry: N_("Telemetry"),
  plan: N_("Plan"),
  dispatcher: N_("Dispatcher"),
};

function header(site, checks) {
  return h(
    "header.top",
    h(
      "div.place",
      h("span.brand", "Clearwell"),
      h("h1.name", site ? (site.brief?.name ?? site.id) : _("Sites")),
    ),
    tabs(site),
    h(
      "ul.checks",
      { "aria-label": _("Freshness") },
      Object.entries(checks).map(([name, { tone, text }]) =>
        h("li", { class: tone }, sign(tone), h("span", h("small", _(CHECKS[name])), " ", text)),
      ),
    ),
    site?.brief && clock(site),
    h(
      "div.who",
      languageChooser(follow),
      h("span.name", h("small", mayAct() ? _("Operator") : _("View only")), " ", store.me.name),
      token.read() && button(_("Sign out"), signOut),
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
  const suspect = site?.state?.time
    ? sensorsOf(site).filter(([, { quality }]) => quality !== "good").length
    : 0;
  const due = site?.isLoaded ? dueOfOperator(site) : [];
  const others = (store.sites ?? [])
    .filter((brief) => brief.id !== site?.id)
    .map(siteTone)
    .filter(Boolean);
  return h(
    "nav",
    { "aria-label": _("Pages") },
    site && [
      tab("overview", _("Overview")),
      tab(
        "advice",
        _("Advice"),
        due[0]?.item.status === "differs" ? "warning" : "note",
        due.length,
      ),
      tab("alarms", _("Alarms"), standing(site)[0]?.severity, standing(site).length),
      tab("history", _("History")),
      tab("pumps", _("Pumps")),
      tab("outages", _("Outages")),
      tab("model", _("Model")),
      tab("sensors", _("Sensors"), "warning", suspect),
      site.gateways?.length > 0 &&
        tab("gateways", _("Gateways"), "warning", troubledGateways(site).length),
      tab("audit", _("Audit")),
    ],
    tab(
      "sites",
      _("Sites"),
      ["alarm", "warning", "decide"].find((tone) => others.includes(tone)),
      others.length,
    ),
  );
}

function clock({ zone, now, brief }) {
  const by = { span: span(Math.abs(brief.lead_s)) };
  const lead =
    Math.abs(brief.lead_s) >= 120 &&
    (brief.lead_s < 0
      ? _("This site's clock is {span} behind real time.", by)
      : _("This site's clock is {span} ahead of real time.", by));
  return h(
    "div.clock",
    { title: lead },
    h("time.live", zone.time(now)),
    h(
      "span",
      h("small", zone.day(now)),
      " ",
      h("small", zone.name, lead && [" · ", _("not real time")]),
    ),
  );
}

/** Only the first words are announced, since the rest counts the seconds. */
function banner(checks) {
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

addEventListener("hashchange", async () => {
  await follow();
  if (store.page === "sites") refreshSites();
});
drawWith(draw);
setInterval(() => document.hidden || redrawSoon(), 1000); // ages grow, even if nothing comes
setInterval(() => sound(unacknowledged(store.site)), 1000);
start();
