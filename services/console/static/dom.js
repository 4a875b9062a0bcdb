// Views describe the page, and `patch` changes only what differs. So focus, scrolling and
// half-filled forms outlast each update. Strings only ever become text nodes and attribute values.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);
const drawn = new WeakMap();

/** An element, as in h("p.soft", { title }, "text"). Null, false and "" children are left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const props = rest[0]?.constructor === Object ? { ...rest.shift() } : {};
  props.class = [classes, props.class].flat().filter(Boolean).join(" ") || null;
  return new Description(tag, props, rest);
}

class Description {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

export function patch(parent, children) {
  const before = drawn.get(parent) ?? new Map();
  const after = new Map();
  for (const [key, child] of keyed(children, "")) {
    after.set(key, { child, node: before.get(key)?.node ?? create(parent, child) });
  }
  for (const [key, { node }] of before) if (!after.has(key)) node.remove();
  let place = parent.firstChild;
  for (const [key, { child, node }] of after) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
    update(node, child, before.get(key)?.child);
  }
  drawn.set(parent, after);
}

// A child is known by its `key`, or else by its place, in which those left out still count.
function* keyed(children, path) {
  for (const [index, child] of children.entries()) {
    if (Array.isArray(child)) yield* keyed(child, `${path}${index}.`);
    else if (child instanceof Description) {
      const { key } = child.props;
      yield [`${path}${child.tag} ${key === undefined ? index : `=${key}`}`, child];
    } else if (child || child === 0) yield [`${path}${index}`, String(child)];
  }
}

function create(parent, child) {
  if (typeof child === "string") return document.createTextNode("");
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, child, old) {
  if (child === old) return;
  if (typeof child === "string") {
    node.data = child;
    return;
  }
  patch(node, child.children);
  for (const name of Object.keys({ ...old?.props, ...child.props })) {
    if (child.props[name] !== old?.props[name]) set(node, name, child.props[name]);
  }
  if (!old) child.props.mounted?.(node);
}

function set(node, name, value) {
  if (name === "key" || name === "mounted") return;
  if (name === "style") {
    for (const [property, text] of Object.entries(value ?? {}))
      node.style.setProperty(property, text);
  } else if (name.startsWith("on") || PROPERTIES.has(name)) {
    if (node[name] !== value) node[name] = value ?? null;
  } else if (value === null || value === undefined || value === false) node.removeAttribute(name);
  else node.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
}
