// The optional sound. It repeats until every alarm is acknowledged. Each browser has its own choice.

import { h } from "./dom.js";
import { _ } from "./language.js";
import { button } from "./parts.js";
import { redraw } from "./store.js";

const KEY = "clearwell-sound";
const REPEAT_MS = 10_000;
const NOTES_HZ = { alarm: [880, 660, 880, 660], warning: [520] };
const NOTE_S = 0.22;
let audio = null;
let soundedAt = -Infinity;

function remembered(choice) {
  try {
    if (choice) localStorage[KEY] = choice;
    return localStorage[KEY];
  } catch {
    return choice; // a browser that may store nothing keeps it until the page is left
  }
}

function choose(isOn) {
  audio?.close();
  audio = isOn ? Object.assign(new AudioContext(), { onstatechange: redraw }) : null;
}

export const soundButton = () =>
  button(
    audio ? _("Turn sound off") : _("Turn sound on"),
    () => {
      choose(remembered(audio ? "off" : "on") === "on");
      if (audio) play("warning"); // so that the volume can be checked
      redraw();
    },
    { key: "sound" },
  );

/** After a reload, a browser plays nothing until someone uses the page. */
export const soundNotice = () =>
  audio?.state === "suspended" && h("p.muted", _("Click anywhere to let the alarms sound."));

export function sound(alarms) {
  if (audio?.state !== "running" || !alarms.length) return;
  if (performance.now() - soundedAt < REPEAT_MS) return;
  soundedAt = performance.now();
  play(alarms.some(({ severity }) => severity === "alarm") ? "alarm" : "warning");
}

function play(severity) {
  const volume = new GainNode(audio, { gain: 0.25 });
  volume.connect(audio.destination);
  NOTES_HZ[severity].forEach((frequency, index) => {
    const note = new OscillatorNode(audio, { frequency });
    note.connect(volume);
    note.start(audio.currentTime + index * NOTE_S);
    note.stop(audio.currentTime + (index + 0.9) * NOTE_S);
  });
}

choose(remembered() === "on");
for (const gesture of ["click", "keydown"]) addEventListener(gesture, () => audio?.resume());
