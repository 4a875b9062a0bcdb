// Form controls. Each shows, and sets, the field `name` of its `owner`.

import { h } from "./dom.js";
import { setter } from "./store.js";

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
