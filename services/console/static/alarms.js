// The alarms that the service keeps: the strip on every page, the tab's title, and their own page.

import { post, sitePath } from "./api.js";
import { HOUR, iso, seconds } from "./clock.js";
import { confirmation, failure, open, report } from "./dialog.js";
import { h } from "./dom.js";
import { blockedReason, mayAct } from "./health.js";
import { soundButton } from "./horn.js";
import { N_, _ } from "./language.js";
import {
  button,
  empty,
  field,
  notice,
  panel,
  scroller,
  select,
  sign,
  table,
  unanswered,
} from "./parts.js";
import { address, store } from "./store.js";
import { span } from "./words.js";

const SHELVING_HOURS = [0.5, 1, 2, 4, 8, 12];
const EVENTS = {
  raised: N_("Raised"),
  worsened: N_("Got worse"),
  cleared: N_("Cleared"),
  acknowledged: N_("Acknowledged"),
  shelved: N_("Shelved"),
  unshelved: N_("Unshelved"),
};

export const standing = (site) => (site?.alarms ?? []).filter((alarm) => !alarm.shelved_until);
export const unacknowledged = (site) => standing(site).filter((alarm) => !alarm.acknowledged);
const sitesInAlarm = () => (store.sites ?? []).filter(({ id }) => store.worst[id] === "alarm");

/** What the tab's title begins with, if anything. */
export function alarmTitle(site) {
  if (!site)
    return (
      sitesInAlarm().length > 0 && _("Sites in alarm: {count}", { count: sitesInAlarm().length })
    );
  const [fresh, all] = [unacknowledged(site).length, standing(site).length];
  return fresh
    ? _("({count}) NEW ALARM", { count: fresh })
    : all > 0 && _("Alarms: {count}", { count: all });
}

export function alarmStrip(site) {
  const strip = (tone, ...parts) =>
    h("section.strip", { class: tone, "aria-label": _("Alarm strip") }, parts);
  if (!site) {
    const words = alarmTitle(null);
    return words && strip("alarm", h("p", sign("alarm"), h("span", words)));
  }
  const [all, fresh] = [standing(site), unacknowledged(site)];
  const shelved = (site.alarms?.length ?? 0) - all.length;
  const isKnown = site.alarms && site.link !== "lost" && !site.failed.has("alarms");
  // A new alarm must not hide behind a worse one that is already known.
  const shown = [...new Set([all[0], fresh[0]])].filter(Boolean);
  const line = (alarm) =>
    h(
      "p",
      { key: alarm.id, class: [alarm.severity, !alarm.acknowledged && "fresh"] },
      sign(alarm.severity),
      h("time", site.zone.when(seconds(alarm.raised), site.now)),
      h("span", !alarm.active && h("span.tag", _("Cleared")), " ", alarm.message),
      acknowledgeButton(site, alarm),
    );
  return strip(
    all[0]?.severity,
    h(
      "div.worst",
      { "aria-live": "polite" },
      site.brief && shown.map(line),
      !isKnown && h("p", _("The alarms are not up to date.")),
      isKnown && !all.length && h("p.soft", _("No alarms.")),
    ),
    h(
      "a.tally",
      { href: address(site.id, "alarms") },
      all.length > 0 && h("span", _("Alarms: {count}", { count: all.length })),
      fresh.length > 0 && h("b", _("Not acknowledged: {count}", { count: fresh.length })),
      shelved > 0 && h("span", _("Shelved: {count}", { count: shelved })),
      !site.alarms?.length && h("span", _("History")),
    ),
  );
}

export function alarmsPage(site) {
  const [all, fresh] = [site.alarms ?? [], unacknowledged(site)];
  const past = [...(site.alarmHistory ?? [])].sort(
    (a, b) => seconds(b.time) - seconds(a.time) || b.number - a.number,
  );
  const entry = ({ number, time, event, severity, message, by }) =>
    h(
      "tr",
      { key: number },
      h("td", `${site.zone.day(seconds(time))} ${site.zone.time(seconds(time), true)}`),
      h("td", sign(severity), " ", _(EVENTS[event])),
      h("td.wordy", message),
      h("td", by),
    );
  return h(
    "main.page.pair",
    panel(
      "alarm-list",
      _("Alarms"),
      [
        unanswered(site, "alarms"),
        soundButton(),
        mayAct() &&
          fresh.length > 1 &&
          button(_("Acknowledge all"), () => answer(site, "acknowledge", fresh), {
            off: blockedReason(site),
          }),
      ],
      all.length
        ? scroller(
            _("Alarms"),
            h(
              "ul",
              all.map((alarm) => alarmRow(site, alarm)),
            ),
          )
        : empty(site.alarms ? _("There are no alarms.") : _("Loading the alarms…")),
    ),
    panel(
      "stacking",
      _("Alarm history"),
      unanswered(site, "alarmHistory"),
      past.length
        ? scroller(
            _("Alarm history"),
            table([_("Time"), _("Event"), _("Alarm"), _("Who")], past.map(entry)),
          )
        : empty(_("There are no entries yet.")),
    ),
  );
}

function alarmRow(site, alarm) {
  const when = (time) => site.zone.when(seconds(time), site.now);
  const { by, shelved_until: until } = alarm;
  const state = [
    _("Raised at {time}.", { time: when(alarm.raised) }),
    alarm.cleared && _("Cleared at {time}.", { time: when(alarm.cleared) }),
    until
      ? _("Shelved by {by} until {time}.", { by, time: when(until) })
      : alarm.acknowledged
        ? _("Acknowledged by {by}.", { by })
        : _("Not acknowledged."),
    alarm.suppressed && _("Another alarm explains it, or hides whether it still holds."),
  ];
  const offer = (label, act) => button(label, act, { off: blockedReason(site) });
  return h(
    "li",
    { key: alarm.id, class: [alarm.severity, !alarm.acknowledged && "fresh"] },
    sign(alarm.severity),
    h("span", h("span", alarm.message), h("small", state.filter(Boolean).join(" "))),
    mayAct() &&
      h(
        "div.buttons",
        acknowledgeButton(site, alarm),
        until
          ? offer(_("Unshelve"), () => answer(site, "unshelve", [alarm]))
          : offer(_("Shelve…"), () => open(shelveDialog(alarm))),
      ),
  );
}

const acknowledgeButton = (site, alarm) =>
  mayAct() &&
  !alarm.acknowledged &&
  button(_("Acknowledge"), () => answer(site, "acknowledge", [alarm]), {
    off: blockedReason(site),
  });

// These commands move nothing in the plant, so they need no dialog.
async function answer(site, action, alarms) {
  try {
    for (const { id } of alarms) await post(sitePath(site.id, "/commands"), { action, alarm: id });
  } catch (error) {
    report("alarm", failure(error));
  }
  site.refresh("alarms", "alarmHistory");
}

const shelveDialog = (alarm) => ({
  title: _("Shelve the alarm"),
  view: shelveView,
  alarm,
  hours: "2",
});

function shelveView(site, dialog) {
  const until = site.now + dialog.hours * HOUR;
  const time = site.zone.when(until, site.now);
  const lengths = SHELVING_HOURS.map((hours) => [String(hours), span(hours * HOUR)]);
  return [
    notice(dialog.alarm.severity, dialog.alarm.message),
    field(_("Shelve for"), select(dialog, "hours", lengths)),
    confirmation(site, dialog, _("It stays silent until {time}, unless it gets worse.", { time }), {
      label: _("Shelve"),
      command: { action: "shelve", alarm: dialog.alarm.id, until: iso(until) },
      done: _("The alarm is shelved until {time}.", { time }),
      follow: () => site.refresh("alarms", "alarmHistory"),
    }),
  ];
}
