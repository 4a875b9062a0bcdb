// One site, kept up to date: by its event stream, and by asking for what the stream does not bring.

import { Refusal, get, sitePath, stream } from "./api.js";
import { seconds, zone } from "./clock.js";
import { language } from "./language.js";
import { redraw, redrawSoon, store } from "./store.js";
import { nameOf } from "./words.js";

// The service sends a heartbeat event every 1.5 s, so this much silence is a hung connection.
const SILENCE_MS = 5000;
const RETRY_MS = 1500;
const SETTLED_S = 3;
const TICK_MS = 250;
const HIDDEN_POLL_S = 5;

// Each route is fetched again `after` one of its events, but at least `minWait` seconds after the
// last time. Without an event, it is fetched after `maxWait` seconds.
const ROUTES = {
  brief: { path: "", after: ["plan", "control"], minWait: 1, maxWait: 3 },
  outline: { after: ["state"], minWait: 2, maxWait: 60 }, // a late demo plans less often
  layout: { after: [], minWait: 3, maxWait: Infinity },
  attention: { after: ["state", "plan", "control"], minWait: 1.5, maxWait: 10 },
  advice: { after: ["state", "plan", "control"], minWait: 1, maxWait: 5 },
  alarms: { after: ["state", "plan"], minWait: 1, maxWait: 3 },
  alarmHistory: { path: "/alarms/history", page: "alarms", after: [], minWait: 1, maxWait: 3 },
  gateways: { after: [], minWait: 1, maxWait: 5 },
  why: { after: ["plan"], minWait: 1, maxWait: 60 },
  today: { after: ["state", "plan"], minWait: 3, maxWait: 60 },
  trend: { after: ["state"], minWait: 3, maxWait: 60 },
  pumps: { page: "pumps", after: ["state", "plan"], minWait: 3, maxWait: 60 },
  model: { page: "model", after: ["plan"], minWait: 1, maxWait: 60 },
  audit: {
    path: "/audit?limit=500",
    page: "audit",
    after: ["control", "plan"],
    minWait: 1,
    maxWait: 3,
  },
};

const monotonicSeconds = () => performance.now() / 1000;

export class Feed {
  link = "connecting"; // then "live" or "lost"
  fault = ""; // the service's own reason for a lost link
  language = language(); // of the service's words
  heard = Date.now();
  failed = new Set(); // the routes whose last answer did not come
  outlineAt = null; // the site's time when the outline was asked for
  #lead = null; // of the site's clock over `monotonicSeconds`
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
    return monotonicSeconds() + this.#lead;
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
    ]
      .flatMap(Object.keys)
      .map(nameOf);
  }

  /** Fetches routes now, after a command that changes them. */
  refresh(...names) {
    for (const name of names) this.#fetch(name);
  }

  close() {
    this.#isClosed = true;
    clearInterval(this.#timer);
    this.#stopper?.abort();
  }

  // The first view is loaded by plain requests, so it waits for no timer or stream.
  async #load() {
    const [read, ask] = [(name) => get(sitePath(this.id, `/${name}`)), (name) => this.#fetch(name)];
    try {
      const [state, control, heartbeat] = await Promise.all([
        ...["state", "control", "heartbeat"].map(read),
        ...["brief", "outline", "layout", "attention", "today", "trend"].map(ask),
        ask("alarms"),
      ]);
      this.outlineAt = this.now; // the site's clock is known only now
      this.plan = this.brief?.plan && (await read("plan"));
      await Promise.all(["why", "advice"].map(ask));
      Object.assign(this, { state, control, heartbeat, link: "live", heard: Date.now() });
    } catch {
      // The stream brings the same, or says why it cannot.
    }
    if (!this.#isClosed) this.#timer = setInterval(() => this.#tick(), TICK_MS);
    redraw();
  }

  #tick() {
    // A browser has six connections for each service, so a hidden tab closes its stream.
    if (document.hidden) {
      this.link = "connecting";
      // Its title and its sound must still tell of an alarm.
      const asked = this.#asked.get("alarms")?.at ?? -Infinity;
      if (monotonicSeconds() - asked >= HIDDEN_POLL_S) this.#fetch("alarms");
      return this.#stopper?.abort();
    }
    if (!this.#stopper && monotonicSeconds() >= this.#retryAt) this.#listen();
    if (this.link !== "live") return;
    for (const [name, route] of Object.entries(ROUTES)) {
      const last = this.#asked.get(name);
      const wait = last?.isDue ? route.minWait : route.maxWait;
      const isWanted = (route.page ?? store.page) === store.page;
      if (isWanted && (!last || monotonicSeconds() - last.at >= wait)) this.#fetch(name);
    }
  }

  async #listen() {
    this.#stopper = new AbortController();
    this.fault = await stream(
      sitePath(this.id, "/events"),
      this.#onEvent.bind(this),
      this.#stopper,
      SILENCE_MS,
    ).then(
      () => "",
      (error) => (error instanceof Refusal ? error.message : ""),
    );
    this.link = document.hidden ? "connecting" : "lost";
    this.#retryAt = document.hidden ? 0 : monotonicSeconds() + RETRY_MS / 1000;
    this.#stopper = null;
    redraw();
  }

  #onEvent(name, body) {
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
      this.#lead = seconds(body.time) - monotonicSeconds(); // a simulated plant runs fast
      this.#jumped = monotonicSeconds();
    }
    for (const [route, last] of this.#asked) last.isDue ||= ROUTES[route].after.includes(name);
    redrawSoon();
  }

  async #fetch(name) {
    const { path = `/${name}` } = ROUTES[name];
    const last = { at: Infinity, isDue: false };
    const [began, siteTime, plan] = [monotonicSeconds(), this.now, this.plan];
    this.#asked.set(name, last);
    try {
      const answer = name === "why" && !plan ? null : await get(sitePath(this.id, path));
      if (this.#asked.get(name) !== last) return; // it was asked before the link was lost
      this[name] = answer;
      this.failed.delete(name);
      if (name === "outline") this.outlineAt = siteTime;
      if (name === "brief") this.#syncClock(began, plan);
    } catch {
      if (this.#asked.get(name) === last) this.failed.add(name);
      last.isDue = true;
    }
    last.at = monotonicSeconds();
    redrawSoon();
  }

  // The brief sets the site's clock, unless the stream has just moved it. A clock that got ahead
  // of a fast stream would make fresh telemetry look stale.
  #syncClock(began, plan) {
    if (this.#jumped < began - SETTLED_S)
      this.#lead = seconds(this.brief.time) - monotonicSeconds();
    if (!this.brief.plan && plan === this.plan) this.plan = null;
  }
}
