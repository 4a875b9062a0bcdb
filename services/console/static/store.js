// The page's state. After a change, call `redraw`, or `redrawSoon` for data from the service.

const REDRAW_DELAY_MS = 400;

export const store = {
  me: null, // { name, role }
  signIn: null, // the sign-in form, while it is shown
  page: "overview",
  sites: null, // every site in brief
  worst: Object.create(null), // each site's worst severity
  listLost: false,
  filter: "",
  site: null, // the site on view, as feed.js keeps it
  dialog: null,
  result: null, // of the last action
};

let draw = () => {};
let timer = null;

export function drawWith(view) {
  draw = view;
}

export function redraw() {
  clearTimeout(timer);
  timer = null;
  draw();
}

export function redrawSoon() {
  timer ??= setTimeout(redraw, REDRAW_DELAY_MS);
}

/** An event handler that sets some of an object's fields. */
export const setter = (object, fields) => (event) => {
  Object.assign(object, typeof fields === "function" ? fields(event.target) : fields);
  redraw();
};

export const address = (site, page) =>
  `#${new URLSearchParams({ ...(site && { site }), ...(page !== "overview" && { page }) })}`;
