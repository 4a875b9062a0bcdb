// The small pieces that every view uses. Each tone has its own shape, as well as its colour.

import { h } from "./dom.js";
import { LANGUAGES, N_, _, chooseLanguage, language } from "./language.js";
import { setter } from "./store.js";

const SIGNS = {
  alarm: ["M5 .5h6L15.5 5v6L11 15.5H5L.5 11V5z", "M5.4 5.4l5.2 5.2m0-5.2-5.2 5.2"],
  warning: ["M8 .6 15.8 14.8H.2z", "M8 5.8v4.4m0 1.2v1.8"],
  note: ["M8 1a7 7 0 1 0 .01 0z", "M8 4.2V6m0 1.2v4.6"],
  good: ["M8 1a7 7 0 1 0 .01 0z", "M4.7 8.2 7 10.5l4.3-4.8"],
  manual: ["M1 1h14v14H1z", "M4.6 12V4.8L8 9.2l3.4-4.4V12"],
  decide: ["M8 0l8 8-8 8-8-8z", "M6.7 5l3 3-3 3"],
};
const SPOKEN = { alarm: N_("Alarm"), warning: N_("Warning"), note: N_("Note") };

export const shape = (tone) => [
  h("path.ground", { d: SIGNS[tone][0] }),
  h("path.figure", { d: SIGNS[tone][1] }),
];

export function sign(tone) {
  if (!tone) return null;
  const spoken = SPOKEN[tone]
    ? { role: "img", "aria-label": _(SPOKEN[tone]) }
    : { "aria-hidden": true };
  return h("svg.sign", { class: tone, viewBox: "0 0 16 16", ...spoken }, shape(tone));
}

/** A disabled button keeps its focus. `off` is the reason, and is shown as its title. */
export function button(label, onclick, { off = "", ...props } = {}) {
  const state = { "aria-disabled": Boolean(off), title: off || null };
  const click = (event) => (off ? event.preventDefault() : onclick?.(event));
  return h("button.button", { type: "button", ...state, ...props, onclick: click }, label);
}

export function panel(name, title, aside, ...body) {
  return h(
    "section.panel",
    { class: name, "aria-label": title },
    h("header", h("h2", title), aside && h("div.aside", aside)),
    body,
  );
}

/** A scrolling region, which can also be reached by keyboard. */
export const scroller = (label, ...body) =>
  h("div.scroller", { tabindex: 0, role: "group", "aria-label": label }, body);

export const empty = (...words) => h("p.empty", words);

export const notice = (tone, ...words) =>
  h("p.notice", { class: tone }, sign(tone), h("span", words));

export const legend = (...entries) =>
  h(
    "span.legend",
    entries
      .filter(Boolean)
      .map(([kind, words]) => h("span", h("i.swatch", { class: kind }), words)),
  );

export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd.live", value))),
  );

/** On a phone a row may become a list, so the style sheet is given the heads too. */
const headStyle = (heads) =>
  Object.fromEntries(
    heads.map((head, n) => [
      `--head-${n + 1}`,
      typeof head === "string" ? JSON.stringify(`${head}: `) : '""',
    ]),
  );

export const table = (heads, rows) =>
  h(
    "table",
    { style: headStyle(heads) },
    h(
      "thead",
      h(
        "tr",
        heads.map((head) => h("th", { scope: "col" }, head)),
      ),
    ),
    h("tbody", rows),
  );

/** Says so when a panel's own route has stopped answering. */
export const unanswered = (site, route) =>
  site.link === "live" &&
  site.failed.has(route) &&
  h("span.tag.warning", sign("warning"), _("not up to date"));

/** Lines under a title. Those after the first `shown` are folded away. */
export function group(title, lines, shown = Infinity, kind = "reasons") {
  const list = (some) =>
    h(
      "ul",
      { class: kind },
      some.map((line) => h("li", line)),
    );
  const rest = lines.slice(shown);
  return (
    lines.length > 0 && [
      h("h3", title),
      list(lines.slice(0, shown)),
      rest.length > 0 && h("details", h("summary", _("More")), list(rest)),
    ]
  );
}

// Form controls. Each shows, and sets, the field `name` of its `owner`.

export const field = (label, control) => h("label.field", h("span", label), control);

export const input = (owner, name, props = {}) =>
  h("input", {
    autocomplete: "off",
    ...props,
    value: owner[name],
    oninput: setter(owner, ({ value }) => ({ [name]: value })),
  });

export const select = (owner, name, options) =>
  h(
    "select",
    { value: owner[name], oninput: setter(owner, ({ value }) => ({ [name]: value })) },
    options.map(([value, words]) => h("option", { value }, words)),
  );

/** Each language has its own name, so that a reader can find it from any other. */
export const languageChooser = (onChosen) =>
  h(
    "select.language",
    {
      "aria-label": _("Language"),
      value: language(),
      oninput({ target }) {
        chooseLanguage(target.value);
        onChosen();
      },
    },
    Object.entries(LANGUAGES).map(([value, name]) => h("option", { value, lang: value }, name)),
  );

export const translationNote = () =>
  language() !== "en" &&
  h("p.translated", _("This translation is machine-made and has not been reviewed."));

export const choices = (owner, name, label, options) =>
  h(
    "fieldset.choices",
    h("legend", label),
    options.map(({ value, words, means, disabled }) =>
      h(
        "label",
        h("input", {
          type: "radio",
          name,
          disabled,
          checked: owner[name] === value,
          oninput: setter(owner, { [name]: value }),
        }),
        h("span", h("b", words), means && h("small", means)),
      ),
    ),
  );
