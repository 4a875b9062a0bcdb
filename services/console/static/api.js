// The service's routes. The token travels in a header, so event streams are read through fetch.

import { _, language } from "./language.js";

const KEY = "clearwell-token";
const TIMEOUT_MS = 15_000;

/** The service refused the request. Any other error means that it did not answer. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

const [session, lasting] = ["sessionStorage", "localStorage"].map((name) => {
  try {
    return window[name] ?? {};
  } catch {
    return {}; // a browser that may store nothing keeps the token until the page is left
  }
});

export const token = {
  read: () => session[KEY] ?? lasting[KEY],
  keep: (text, isLasting) => ((isLasting ? lasting : session)[KEY] = text),
  forget: () => [session, lasting].forEach((storage) => delete storage[KEY]),
  onRefused: () => {},
};

export const sitePath = (id, rest = "") => `sites/${encodeURIComponent(id)}${rest}`;

async function ask(path, options) {
  const held = token.read();
  const headers = { ...options.headers, ...(held && { Authorization: `Bearer ${held}` }) };
  const url = `api/v1/${path}${path.includes("?") ? "&" : "?"}language=${language()}`;
  const reply = await fetch(url, { ...options, headers, cache: "no-store" });
  if (reply.ok) return reply;
  if (reply.status === 401 && held === token.read()) token.onRefused();
  const { detail } = await reply.json().catch(() => ({}));
  throw new Refusal(
    reply.status,
    typeof detail === "string"
      ? detail
      : _("the service answers {status}", { status: reply.status }),
  );
}

export async function get(path, timeoutMs = TIMEOUT_MS) {
  return parsed(await (await ask(path, { signal: AbortSignal.timeout(timeoutMs) })).text());
}

export async function post(path, body, timeoutMs = TIMEOUT_MS, signal = null) {
  const reply = await ask(path, {
    method: "POST",
    body: JSON.stringify(body),
    headers: { "Content-Type": "application/json" },
    signal: AbortSignal.any([AbortSignal.timeout(timeoutMs), signal].filter(Boolean)),
  });
  return parsed(await reply.text());
}

export async function download(path, name) {
  const reply = await ask(path, { signal: AbortSignal.timeout(4 * TIMEOUT_MS) });
  const href = URL.createObjectURL(await reply.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Passes on server-sent events until the stream ends, is stopped, or is silent for `silenceMs`. */
export async function stream(path, onEvent, stopper, silenceMs) {
  const watch = () => setTimeout(() => stopper.abort(), silenceMs);
  let watchdog = watch();
  try {
    const reply = await ask(path, { signal: stopper.signal });
    const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      clearTimeout(watchdog);
      watchdog = watch();
      const events = (rest + chunk.value).split("\n\n");
      rest = events.pop();
      for (const event of events) {
        const [, name, data] = event.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
        if (name) onEvent(name, parsed(data));
      }
    }
  } finally {
    clearTimeout(watchdog);
    stopper.abort();
  }
}

// Users name the keys, so objects get no prototype: `constructor` is a valid name for a tank.
function parsed(text) {
  const bare = (value) => {
    if (typeof value !== "object" || value === null) return value;
    Object.values(value).forEach(bare);
    return Array.isArray(value) ? value : Object.setPrototypeOf(value, null);
  };
  return bare(JSON.parse(text));
}
