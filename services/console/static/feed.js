// One site, kept up to date: by its event stream, and by asking for what the stream does not bring.

import { Refusal, get, sitePath, stream } from "./api.js";
import { seconds, zone } from "./clock.js";
import { redraw, redrawSoon, store } from "./store.js";

// The service sends a heartbeat event every 1.5 s, so this much silence is a hung connection.
const SILENCE_MS = 5000;
const RETRY_MS = 1500;
const SETTLED_S = 3;
const TICK_MS = 250;

// Each is asked for again after one of its events, though not within `least` seconds of the last
// time, and in any case after `most`.
const ROUTES = {
  brief: { path: "", after: ["plan", "control"], least: 1, most: 3 },
  outline: { after: ["state"], least: 2, most: 60 }, // a demo that falls behind plans less often
  layout: { after: [], least: 3, most: Infinity },
  attention: { after: ["state", "plan", "control"], least: 1.5, most: 10 },
  why: { after: ["plan"], least: 1, most: 60 },
  today: { after: ["state", "plan"], least: 3, most: 60 },
  trend: { after: ["state"], least: 3, most: 60 },
  audit: { path: "/audit?limit=500", page: "audit", after: ["control", "plan"], least: 1, most: 3 },
};

const ticking = () => performance.now() / 1000;

export class Feed {
  link = "connecting"; // then "live" or "lost"
  fault = ""; // the service's own reason for a lost link
  heard = Date.now();
  failed = new Set(); // the routes whose last answer did not come
  outlineAt = null; // the site's time when the outline was asked for
  #lead = null; // of the site's clock over `ticking`
  #jumped = -Infinity;
  #asked = new Map();
  #stopper = null;
  #retryAt = 0;
  #timer;
  #isClosed = false;

  constructor(id) {
    this.id = id;
    this.ready = this.#load();
  }

  get now() {
    return ticking() + this.#lead;
  }

  get zone() {
    return zone(this.brief.timezone);
  }

  get isLoaded() {
    return Boolean(this.brief && this.outline && this.state && this.control);
  }

  get names() {
    return [
      this.state.tanks,
      this.state.pumps,
      this.state.valves,
      this.state.zones,
      this.outline.plants,
    ].flatMap(Object.keys);
  }

  close() {
    this.#isClosed = true;
    clearInterval(this.#timer);
    this.#stopper?.abort();
  }

  // The first picture comes whole from plain requests, and waits for no timer or stream.
  async #load() {
    const [read, ask] = [(name) => get(sitePath(this.id, `/${name}`)), (name) => this.#ask(name)];
    try {
      const [state, control, heartbeat] = await Promise.all([
        ...["state", "control", "heartbeat"].map(read),
        ...["brief", "outline", "layout", "attention", "today", "trend"].map(ask),
      ]);
      this.outlineAt = this.now; // the site's clock is known only now
      this.plan = this.brief?.plan && (await read("plan"));
      await ask("why");
      Object.assign(this, { state, control, heartbeat, link: "live", heard: Date.now() });
    } catch {
      // The stream brings the same, or says why it cannot.
    }
    if (!this.#isClosed) this.#timer = setInterval(() => this.#tick(), TICK_MS);
    redraw();
  }

  #tick() {
    // A browser has six connections for each service, so a tab out of sight gives its own up.
    if (document.hidden) {
      this.link = "connecting";
      return this.#stopper?.abort();
    }
    if (!this.#stopper && ticking() >= this.#retryAt) this.#listen();
    if (this.link !== "live") return;
    for (const [name, route] of Object.entries(ROUTES)) {
      const last = this.#asked.get(name);
      const wait = last?.isDue ? route.least : route.most;
      const isWanted = (route.page ?? store.page) === store.page;
      if (isWanted && (!last || ticking() - last.at >= wait)) this.#ask(name);
    }
  }

  async #listen() {
    this.#stopper = new AbortController();
    this.fault = await stream(
      sitePath(this.id, "/events"),
      this.#take.bind(this),
      this.#stopper,
      SILENCE_MS,
    ).then(
      () => "",
      (error) => (error instanceof Refusal ? error.message : ""),
    );
    this.link = document.hidden ? "connecting" : "lost";
    this.#retryAt = document.hidden ? 0 : ticking() + RETRY_MS / 1000;
    this.#stopper = null;
    redraw();
  }

  #take(name, body) {
    if (!["state", "plan", "control", "heartbeat"].includes(name)) return;
    // The service may have come back with another site file.
    if (this.link !== "live") this.#asked.clear();
    Object.assign(this, { [name]: body, link: "live", heard: Date.now() });
    if (
      name === "state" &&
      body.time &&
      this.#lead !== null &&
      seconds(body.time) > this.now + 60
    ) {
      this.#lead = seconds(body.time) - ticking(); // a simulated plant runs ahead of real time
      this.#jumped = ticking();
    }
    for (const [route, last] of this.#asked) last.isDue ||= ROUTES[route].after.includes(name);
    redrawSoon();
  }

  async #ask(name) {
    const { path = `/${name}` } = ROUTES[name];
    const last = { at: Infinity, isDue: false };
    const [began, siteTime, plan] = [ticking(), this.now, this.plan];
    this.#asked.set(name, last);
    try {
      const answer = name === "why" && !plan ? null : await get(sitePath(this.id, path));
      if (this.#asked.get(name) !== last) return; // it was asked before the link was lost
      this[name] = answer;
      this.failed.delete(name);
      if (name === "outline") this.outlineAt = siteTime;
      if (name === "brief") this.#agree(began, plan);
    } catch {
      if (this.#asked.get(name) === last) this.failed.add(name);
      last.isDue = true;
    }
    last.at = ticking();
    redrawSoon();
  }

  // The brief has the last word, unless the stream has news. A clock that got ahead of a fast
  // stream would make fresh telemetry look stale.
  #agree(began, plan) {
    if (this.#jumped < began - SETTLED_S) this.#lead = seconds(this.brief.time) - ticking();
    if (!this.brief.plan && plan === this.plan) this.plan = null;
  }
}
