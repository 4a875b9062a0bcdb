// How far what is on the screen can be trusted, and what may be done meanwhile.

import { seconds } from "./clock.js";
import { store } from "./store.js";
import { sentence, span } from "./words.js";

// A plan is due each `replan_every`, and its solve takes time.
const PLAN_GRACE_S = 600;

/** Four checks. One that fails has a `tone`, and a `warning` if it calls for the banner. */
export function health(site) {
  const connection = connectionOf(site);
  if (connection.tone || !site.isLoaded) {
    const unknown = { text: "unknown" };
    return { connection, telemetry: unknown, plan: unknown, dispatcher: unknown };
  }
  return {
    connection,
    telemetry: telemetryOf(site),
    plan: planOf(site),
    dispatcher: dispatcherOf(site),
  };
}

export function connectionOf(site) {
  const silent = site ? (Date.now() - site.heard) / 1000 : 0;
  const link = site?.link ?? (store.listLost ? "lost" : store.sites ? "live" : "connecting");
  if (link !== "lost") return { text: link, tone: link === "live" ? null : "note" };
  const old = site?.isLoaded
    ? ` What you see is ${span(silent)} old, and actions are disabled.`
    : "";
  const detail = `${sentence(site?.fault)}${old} Trying again…`.trim();
  return { text: "lost", tone: "alarm", warning: "No connection to the service.", detail };
}

export const isSilent = ({ state, outline, now }) =>
  Boolean(state.time) && now - seconds(state.time) > outline.stale_after_s;

function telemetryOf(site) {
  const { state, now, zone } = site;
  if (!state.time) return { text: "none yet", tone: "note" };
  const age = now - seconds(state.time);
  const text = `${span(age)} old`;
  if (!isSilent(site)) return { text };
  const detail = `The last came at ${zone.when(seconds(state.time), now)}. Levels and pump states are not live.`;
  return { text, tone: "alarm", warning: `No telemetry for ${span(age)}.`, detail };
}

function planOf({ plan, outline, outlineAt, failed, now }) {
  if (!plan) return { text: "none yet", tone: "note" };
  const age = now - seconds(plan.start);
  const text = `${span(age)} old`;
  if (age >= plan.horizon_s) {
    return {
      text: "expired",
      tone: "alarm",
      warning: "The plan has expired.",
      detail: "The site is under local control.",
    };
  }
  // The interval may have changed since it was read, so the plan is judged as of then.
  const judgedAt = failed.has("outline") ? now : Math.min(now, outlineAt);
  if (judgedAt - seconds(plan.start) <= outline.replan_every_s + PLAN_GRACE_S) return { text };
  const detail = `A new one is due every ${span(outline.replan_every_s)}.`;
  return { text, tone: "warning", warning: `The plan is ${text}.`, detail };
}

function dispatcherOf({ heartbeat }) {
  if (!heartbeat) return { text: "unknown" };
  if (heartbeat.alive) return { text: "alive" };
  if (!heartbeat.beat) {
    const detail =
      "It may still be starting. Until then no plans are made, and actions are disabled.";
    return {
      text: "none yet",
      tone: "alarm",
      warning: "No heartbeat from the dispatcher yet.",
      detail,
    };
  }
  const detail = "No new plans are made, and actions are disabled. Local control should take over.";
  return {
    text: "no heartbeat",
    tone: "alarm",
    warning: "The dispatcher's heartbeat has stopped.",
    detail,
  };
}

export const mayAct = () => store.me?.role === "operator";

/** Why an action is disabled now, or "". A manual override does not need live telemetry. */
export function blockedReason(site, needsTelemetry = false) {
  const { connection, dispatcher, telemetry } = health(site);
  if (connection.tone) return "There is no connection to the service.";
  if (dispatcher.tone) return "The dispatcher is not responding.";
  return needsTelemetry && telemetry.tone ? "This needs live telemetry." : "";
}
