// How far what is on the screen can be trusted, and what may be done meanwhile.

import { seconds } from "./clock.js";
import { _ } from "./language.js";
import { store } from "./store.js";
import { sentence, span } from "./words.js";

// A plan is due each `replan_every`, and its solve takes time.
const PLAN_GRACE_S = 600;

/** Four checks. One that fails has a `tone`, and a `warning` if it calls for the banner. */
export function health(site) {
  const connection = connectionOf(site);
  if (connection.tone || !site.isLoaded) {
    const unknown = { text: _("unknown") };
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
  if (link !== "lost")
    return link === "live"
      ? { text: _("live"), tone: null }
      : { text: _("connecting"), tone: "note" };
  const old =
    site?.isLoaded &&
    _("What you see is {span} old, and actions are disabled.", { span: span(silent) });
  const detail = [sentence(site?.fault), old, _("Trying again…")].filter(Boolean).join(" ");
  return { text: _("lost"), tone: "alarm", warning: _("No connection to the service."), detail };
}

export const isSilent = ({ state, outline, now }) =>
  Boolean(state.time) && now - seconds(state.time) > outline.stale_after_s;

function telemetryOf(site) {
  const { state, now, zone } = site;
  if (!state.time) return { text: _("none yet"), tone: "note" };
  const age = now - seconds(state.time);
  const text = _("{span} old", { span: span(age) });
  if (!isSilent(site)) return { text };
  const detail = _("The last came at {time}. Levels and pump states are not live.", {
    time: zone.when(seconds(state.time), now),
  });
  return {
    text,
    tone: "alarm",
    warning: _("No telemetry for {span}.", { span: span(age) }),
    detail,
  };
}

function planOf({ plan, outline, outlineAt, failed, now }) {
  if (!plan) return { text: _("none yet"), tone: "note" };
  const age = now - seconds(plan.start);
  const text = _("{span} old", { span: span(age) });
  if (age >= plan.horizon_s) {
    return {
      text: _("expired"),
      tone: "alarm",
      warning: _("The plan has expired."),
      detail: _("The site is under local control."),
    };
  }
  // The interval may have changed since it was read, so the plan is judged as of then.
  const judgedAt = failed.has("outline") ? now : Math.min(now, outlineAt);
  if (judgedAt - seconds(plan.start) <= outline.replan_every_s + PLAN_GRACE_S) return { text };
  const detail = _("A new one is due every {span}.", { span: span(outline.replan_every_s) });
  return {
    text,
    tone: "warning",
    warning: _("The plan is {span} old.", { span: span(age) }),
    detail,
  };
}

function dispatcherOf({ heartbeat }) {
  if (!heartbeat) return { text: _("unknown") };
  if (heartbeat.alive) return { text: _("alive") };
  if (!heartbeat.beat) {
    const detail = _(
      "It may still be starting. Until then no plans are made, and actions are disabled.",
    );
    return {
      text: _("none yet"),
      tone: "alarm",
      warning: _("No heartbeat from the dispatcher yet."),
      detail,
    };
  }
  const detail = _(
    "No new plans are made, and actions are disabled. Local control should take over.",
  );
  return {
    text: _("no heartbeat"),
    tone: "alarm",
    warning: _("The dispatcher's heartbeat has stopped."),
    detail,
  };
}

export const mayAct = () => store.me?.role === "operator";

/** Why an action is disabled now, or "". A manual override does not need live telemetry. */
export function blockedReason(site, needsTelemetry = false) {
  const { connection, dispatcher, telemetry } = health(site);
  if (connection.tone) return _("There is no connection to the service.");
  if (dispatcher.tone) return _("The dispatcher is not responding.");
  return needsTelemetry && telemetry.tone ? _("This needs live telemetry.") : "";
}
