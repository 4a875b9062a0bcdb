// Times in a site's zone, whatever the browser's own. A time is in Unix seconds; a wall time is
// the same, but counted as if the zone were UTC.

import { intl } from "./language.js";

export const HOUR = 3600;
export const DAY = 24 * HOUR;
const zones = new Map();

export const seconds = (iso) => Date.parse(iso) / 1000;
export const iso = (time) => new Date(Math.round(time) * 1000).toISOString();

const written = (date, options) =>
  intl("DateTimeFormat", { timeZone: "UTC", ...options }).format(date);

/** A date of the form 2026-12-18, as the reader writes it. */
export const dateWords = (date) => written(new Date(`${date}T00:00Z`), { dateStyle: "medium" });

export function zone(name) {
  if (!zones.has(name)) zones.set(name, new Zone(name));
  return zones.get(name);
}

class Zone {
  #format;

  constructor(name) {
    const offsets = (timeZone) =>
      new Intl.DateTimeFormat("en-GB", { timeZone, timeZoneName: "longOffset" });
    try {
      [this.name, this.#format] = [name, offsets(name)];
    } catch {
      [this.name, this.#format] = ["UTC", offsets("UTC")]; // a zone newer than the browser
    }
  }

  wall(time) {
    const [, sign, hours, minutes] =
      this.#format.format(time * 1000).match(/GMT(.)(\d+):(\d+)/) ?? [];
    return sign ? time + (sign === "+" ? 1 : -1) * (hours * HOUR + minutes * 60) : time;
  }

  /** The first time at which the clocks show this; null if they skip it. */
  fromWall(wall) {
    const tries = [wall - DAY, wall + DAY].map((near) => wall - (this.wall(near) - near));
    return tries.find((time) => this.wall(time) === wall) ?? null;
  }

  /** As 2026-12-18T07:00, the form of a datetime-local field. */
  field(time) {
    return this.#date(time).toISOString().slice(0, 16);
  }

  time(time, withSeconds = false) {
    return this.#date(time)
      .toISOString()
      .slice(11, withSeconds ? 19 : 16);
  }

  weekday(time) {
    return written(this.#date(time), { weekday: "short" });
  }

  day(time) {
    return `${this.weekday(time)} ${written(this.#date(time), { day: "numeric", month: "short" })}`;
  }

  /** With as much of the date as is needed, seen from `now`. */
  when(time, now) {
    const days = Math.abs(Math.floor(this.wall(time) / DAY) - Math.floor(this.wall(now) / DAY));
    const day = days > 3 ? `${this.day(time)} ` : days ? `${this.weekday(time)} ` : "";
    return day + this.time(time);
  }

  #date(time) {
    return new Date(this.wall(Math.floor(time)) * 1000);
  }
}
