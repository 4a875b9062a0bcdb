// The reader's language, and the messages in it. Messages come from the service's gettext
// catalogues, and name their values: _("Tank {asset}", { asset }).

const KEY = "clearwell-language";

export const LANGUAGES = { en: "English", es: "Español", pt: "Português" };
const LOCALES = { en: "en-GB", es: "es", pt: "pt-BR" };

let current = "en";
let catalogue = new Map();
let chosen = null; // a browser that may store nothing keeps it until the page is left
const formats = new Map();

export const language = () => current;

/** The operator's choice, or else the site's, or else the browser's. */
export function wantedLanguage(ofSite) {
  try {
    chosen ??= localStorage[KEY];
  } catch {}
  const tags = [chosen, ofSite, ...navigator.languages].map((tag) => tag?.split("-")[0]);
  return tags.find((tag) => Object.hasOwn(LANGUAGES, tag)) ?? "en";
}

export function chooseLanguage(tag) {
  chosen = tag;
  try {
    localStorage[KEY] = tag;
  } catch {}
}

/** If its catalogue does not come, the language stays as it is. */
export async function loadLanguage(tag) {
  if (tag === current) return;
  try {
    const signal = AbortSignal.timeout(10_000);
    const reply = tag !== "en" && (await fetch(`console/${tag}.json`, { signal }));
    if (reply && !reply.ok) return;
    [catalogue, current] = [new Map(reply ? Object.entries(await reply.json()) : []), tag];
    document.documentElement.lang = tag === "en" ? tag : LOCALES[tag];
  } catch {}
}

/** A formatter of Intl for the reader. They are slow to make, so each is kept. */
export function intl(kind, options = {}) {
  const key = JSON.stringify([current, kind, options]);
  if (!formats.has(key)) formats.set(key, new Intl[kind](LOCALES[current], options));
  return formats.get(key);
}

/** The text of a message between its values, and the values, which may be elements. */
export const spliced = (text, values) =>
  text.split(/\{(\w+)\}/).map((part, index) => (index % 2 ? values[part] : part));

/** Without `values`, the message keeps its places for them. */
export function _(message, values) {
  const text = catalogue.get(message)?.[0] ?? message;
  return values ? spliced(text, values).join("") : text;
}

/** The form for the number `many`, which is the value `count`. */
export function ngettext(one, other, many, values = {}) {
  const forms = catalogue.get(one) ?? [one, other];
  const text = forms[many === 1 ? 0 : 1];
  return spliced(text, { count: intl("NumberFormat").format(many), ...values }).join("");
}

/** Marks a constant for the catalogues. `_` translates it where it is shown. */
export const N_ = (message) => message;
