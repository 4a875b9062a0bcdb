// Starts the console, follows its address, and draws the page.

import { get } from "./api.js";
import { dialogView, resultView } from "./dialog.js";
import { h, patch } from "./dom.js";
import { Feed } from "./feed.js";
import { banner, header } from "./header.js";
import { connectionOf, health } from "./health.js";
import { overview } from "./overview.js";
import { auditPage, sensorsPage, sitesPage } from "./pages.js";
import { empty, notice } from "./parts.js";
import { identify, signInPage } from "./sign-in.js";
import { drawWith, redraw, redrawSoon, store } from "./store.js";

const PAGES = new Map(
  Object.entries({ overview, sensors: sensorsPage, audit: auditPage, sites: sitesPage }),
);
const LIST_MS = { onView: 2000, aside: 10_000 };
const root = document.getElementById("console");
let listTimer = null;

function view() {
  if (store.signIn) return signInPage(store.signIn, keepList);
  const { site, page } = store;
  const checks = site && page !== "sites" ? health(site) : { connection: connectionOf(null) };
  if (!store.me || !store.sites) return [banner(checks), empty("Connecting…")];
  document.title = [
    Object.values(checks).some((check) => check.warning) && "STALE",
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
    page === "sites" || site.isLoaded
      ? PAGES.get(page)(site, checks)
      : h("main.page", empty("Connecting…")),
    store.dialog && dialogView(site, store.dialog),
    resultView(store.result),
  );
}

function draw() {
  try {
    patch(root, [view()]);
  } catch (error) {
    // A page that has stopped drawing must not pass for a live one.
    patch(root, [
      notice(
        "alarm",
        `The console cannot show this site (${error.message}). Try reloading the page.`,
      ),
    ]);
    throw error;
  }
}

function follow() {
  if (!store.sites) return;
  const asked = new URLSearchParams(location.hash.slice(1));
  const id = asked.get("site") ?? (store.sites.length === 1 ? store.sites[0].id : null);
  const isKnown = store.sites.some((brief) => brief.id === id);
  const page = !isKnown ? "sites" : PAGES.has(asked.get("page")) ? asked.get("page") : "overview";
  if (page !== store.page) Object.assign(store, { page, filter: "", dialog: null });
  if (store.site?.id !== id) {
    store.site?.close();
    Object.assign(store, { site: isKnown ? new Feed(id) : null, dialog: null });
  }
}

async function keepList() {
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
  follow();
  redraw();
  clearTimeout(listTimer);
  listTimer = setTimeout(
    keepList,
    store.page === "sites" || store.listLost ? LIST_MS.onView : LIST_MS.aside,
  );
}

addEventListener("hashchange", () => {
  follow();
  redraw();
  if (store.page === "sites") keepList();
});
drawWith(draw);
setInterval(() => document.hidden || redrawSoon(), 1000); // ages grow, even if nothing comes
start();

// An open frame holds the load event back, so whatever photographs a loaded page gets the site.
async function start() {
  const latch = document.head.appendChild(document.createElement("iframe"));
  latch.contentDocument.open();
  redraw();
  await keepList();
  await store.site?.ready;
  latch.contentDocument.close();
  latch.remove();
}
