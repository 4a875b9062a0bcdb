// The network as a schematic or a map, with live levels and pump states. Everything that can be
// selected here can also be reached by keyboard in the panels beside it.

import { hasFailed, switchOf, tankOf } from "./assets.js";
import { h } from "./dom.js";
import { _ } from "./language.js";
import { button, empty, legend, panel, shape, unanswered } from "./parts.js";
import { risks } from "./risks.js";
import { redraw } from "./store.js";
import { inUnits, unitOf } from "./units.js";
import { flow, nameOf, number } from "./words.js";

const MAX_VALVES = 24;
const MAX_SCALE = 16;
let size = null;
let placed = {};
let view = {}; // the `site` on view, and its `scale`
let canvas = null;

const sizer = new ResizeObserver(([{ target }]) => requestAnimationFrame(() => resize(target)));

function resize(node) {
  if (!node.isConnected) return;
  const box = node.getBoundingClientRect();
  const unit = parseFloat(getComputedStyle(document.documentElement).fontSize) / 16;
  size =
    box.width && box.height
      ? { width: Math.round(box.width / unit), height: Math.round(box.height / unit) }
      : null;
  redraw();
}

function mounted(node) {
  canvas = node;
  sizer.disconnect();
  sizer.observe(node);
  queueMicrotask(() => resize(node));
}

// The drawing is laid out again at its larger size, so symbols keep their size and more of them
// get a label. The point at `x`, `y` in the panel stays where it is.
function zoomBy(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const scale = Math.min(Math.max(view.scale * factor, 1), MAX_SCALE);
  const grown = scale / view.scale;
  const to = [(canvas.scrollLeft + x) * grown - x, (canvas.scrollTop + y) * grown - y];
  view.scale = scale;
  redraw();
  canvas.scrollTo(...to);
}

const gestures = {
  onwheel(event) {
    if (!event.ctrlKey) return; // a plain wheel scrolls, and a pinch on a touchpad comes with Ctrl
    event.preventDefault();
    const { left, top } = canvas.getBoundingClientRect();
    const factor = Math.exp(-Math.min(Math.max(event.deltaY / 100, -0.4), 0.4));
    zoomBy(factor, event.clientX - left, event.clientY - top);
  },
  onmousemove(event) {
    if (event.buttons === 1 && event.target !== canvas)
      canvas.scrollBy(-event.movementX, -event.movementY);
  },
};

function zoomButtons() {
  const isWhole = view.scale === 1 && _("The whole network is on view.");
  const isClosest = view.scale === MAX_SCALE && _("This is the closest view.");
  return h(
    "div.buttons",
    button("−", () => zoomBy(0.5), { "aria-label": _("Zoom out"), off: isWhole }),
    button("+", () => zoomBy(2), { "aria-label": _("Zoom in"), off: isClosest }),
  );
}

export function schematicPanel(site, choose) {
  if (view.site !== site) view = { site, scale: 1 };
  const atRisk = risks(site);
  const title = site.layout?.kind === "map" ? _("Map") : _("Schematic");
  const hasPumps = Object.keys(site.state.pumps).length > 0;
  const key = legend(
    hasPumps && ["lamp on", _("running")],
    hasPumps && ["lamp", _("stopped")],
    atRisk.size > 0 && ["risk", _("at risk")],
  );
  const zoomed = view.scale > 1 && { class: "zoomed", tabindex: 0, "aria-label": title };
  return panel(
    "schematic",
    title,
    [
      unanswered(site, "layout"),
      unitOf("height") === "m" ? _("Levels in metres") : _("Levels in feet"),
      key,
      zoomButtons(),
    ],
    h(
      "div.canvas",
      { mounted, ...gestures, ...zoomed },
      site.layout && size ? drawing(site, atRisk, choose) : empty(_("Drawing…")),
    ),
  );
}

function drawing(site, atRisk, choose) {
  const { layout } = site;
  const whole = { width: size.width * view.scale, height: size.height * view.scale };
  const key = JSON.stringify([whole, ...atRisk.keys()]);
  if (placed.layout !== layout || placed.key !== key) {
    const hasValves = layout.links.filter((link) => link.kind === "valve").length <= MAX_VALVES;
    const kindOf = ({ kind, id }) => {
      if (kind === "reservoir" && site.state.tanks[id]) return "tank";
      if (kind === "junction") return atRisk.has(id) ? "zone" : null;
      return kind === "pipe" || (kind === "valve" && !hasValves) ? null : kind;
    };
    placed = { layout, key, ...place(layout, whole, kindOf, MAX_LABELLED * view.scale ** 2) };
  }
  const running = Object.values(site.state.pumps).filter((pump) => pump.running).length;
  const summary = _("The network, with {running} of {count} stations running", {
    running,
    count: Object.keys(site.state.pumps).length,
  });
  return h(
    "svg",
    {
      class: layout.kind,
      viewBox: `0 0 ${whole.width} ${whole.height}`,
      style: { "--scale": view.scale },
      role: "img",
      "aria-label": summary,
    },
    h("path.pipes", { d: placed.pipes }),
    h("path.leaders", {
      d: placed.symbols.map(({ home, x, y }) => `M${home.x} ${home.y}L${x} ${y}`).join(""),
    }),
    placed.symbols.map((each) => symbol(site, each, atRisk, choose)),
  );
}

function symbol(site, spot, atRisk, choose) {
  const { id, kind, x, y, half, label } = spot;
  const { glyph, value, flag, isSelectable, ...own } = (GLYPHS[kind] ?? GLYPHS.source)(site, spot);
  const risk = (kind === "tank" || kind === "zone") && atRisk.get(id);
  const tone = risk?.tone === "alarm" ? risk.tone : own.tone || risk?.tone;
  // A zone's label is on its right.
  const signX = kind === "zone" ? x - half[0] - 11 : x + half[0] - 4;
  const text = (line, words) =>
    h(
      line ? "text.value.live" : "text",
      { x: (label.left + label.right) / 2, y: label.top + 10 + 13 * line },
      words,
    );
  return h(
    "g.symbol",
    {
      key: `${kind} ${id}`,
      class: [kind, tone, isSelectable && "chosen"].filter(Boolean).join(" "),
      onclick: isSelectable ? () => choose(kind, id) : null,
    },
    h("title", [nameOf(id), value, flag, risk?.words].filter(Boolean).join(", ")),
    risk && h("circle.risk", { cx: x, cy: y, r: Math.hypot(...half) + 3 }),
    isSelectable && h("circle.reach", { cx: x, cy: y, r: 22 * placed.zoom }),
    h("g.glyph", { transform: `translate(${x} ${y}) scale(${placed.zoom})` }, glyph),
    label && [text(0, label.name), kind === "plant" && text(1, value)],
    tone &&
      h(
        "g.sign",
        { class: tone, transform: `translate(${signX} ${y - half[1] - 3}) scale(0.9)` },
        shape(tone),
      ),
  );
}

const GLYPHS = {
  tank(site, { id }) {
    const tank = tankOf(site, id);
    const depth = (level) => +(26 * tank.share(level)).toFixed(1);
    const level = inUnits("height", tank.level_m);
    const water = tank.level_m === null ? 0 : depth(tank.level_m);
    return {
      ...tank,
      isSelectable: true,
      glyph: [
        h("rect.hollow", { x: -19, y: -13, width: 38, height: 26 }),
        h("rect.water.live", {
          class: tank.isEstimated && "estimate",
          x: -19,
          y: 13 - water,
          width: 38,
          height: water,
        }),
        h("path.outline", { d: `M-19-13h38v26h-38zM-19 ${13 - depth(tank.reserve)}h4` }),
        h(
          "text.level.live",
          { y: 4.5 },
          tank.level_m === null
            ? "?"
            : `${tank.isEstimated ? "≈" : ""}${number(level, level < 10 && !tank.isEstimated ? 2 : 1)}`,
        ),
      ],
    };
  },
  pump(site, { id, angle }) {
    const pump = switchOf(site, id);
    return {
      ...pump,
      isSelectable: pump.isPump,
      glyph: h(
        "g.rotor.live",
        { class: pump.look },
        h("circle", { r: 9 }),
        h("path", { d: "M-5-4.5 6.5 0-5 4.5-2.5 0z", transform: `rotate(${angle})` }),
      ),
    };
  },
  valve(site, { id, angle }) {
    const valve = switchOf(site, id);
    return {
      ...valve,
      glyph: h("path.gate.live", {
        class: valve.look,
        d: "M-8-5.5 8 5.5v-11L-8 5.5z",
        transform: `rotate(${angle})`,
      }),
    };
  },
  plant(site, { id }) {
    const meter = site.state.readings[`${id}.flow`];
    return {
      value: meter ? flow(meter.value) : "",
      tone: hasFailed(site, id) && "alarm",
      isSelectable: id in site.outline.plants,
      glyph: [
        h("rect.hollow", { x: -14, y: -10, width: 28, height: 20, rx: 2 }),
        h("path.outline", { d: "M-14-10h28v20h-28zM-7-10V3M0 10V-3M7-10V3" }),
      ],
    };
  },
  source: () => ({ glyph: h("path.plain", { d: "M0-8-5-.5a6 6 0 1 0 10 0z" }) }),
  zone(site, { id }) {
    const zone = site.state.zones[id];
    return {
      value: zone && flow(zone.demand_lps),
      tone: zone?.surge_lps > 0 && "warning",
      glyph: h("path.plain", { d: "M-5 5v-6l5-5 5 5v6z" }),
    };
  },
};

// Where a layout's symbols and labels go in a box of some size, so that none covers another.
// Lengths are sixteenths of a rem.

const EDGE = { x: 48, y: 32 };
const HALF_SIZES = {
  tank: [20, 14],
  plant: [15, 11],
  pump: [10, 10],
  valve: [9, 7],
  source: [8, 8],
  reservoir: [8, 8],
  zone: [6, 6],
};
const [ROW_GAP, WIDEST_ROW] = [0.07, 70]; // in a layout, and on the screen
const MAX_LABELLED = 70; // among more symbols than this, only tanks are labelled
const LINE = 13;
const MAX_NAME_LENGTH = 18;
const ruler = new OffscreenCanvas(1, 1).getContext("2d");

const around = ({ x, y }, [wide, high]) => ({
  left: x - wide,
  right: x + wide,
  top: y - high,
  bottom: y + high,
});
const overlap = (a, b) =>
  a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const shortened = (name) =>
  [...name].length > MAX_NAME_LENGTH * view.scale
    ? `${[...name].slice(0, MAX_NAME_LENGTH * view.scale - 1).join("")}…`
    : name;

/** `kindOf` names a node's or link's symbol, if it has one. HALF_SIZES is in order of rank. */
function place(layout, size, kindOf, mostLabelled) {
  const isMap = layout.kind === "map";
  const project = projection(layout, size, isMap);
  const spots = new Map(layout.nodes.map((node) => [node.id, project(node.x, node.y)]));
  const links = layout.links.map((link) => ({
    ...link,
    route: route(link, spots, project, isMap),
  }));
  const rank = (symbol) => Object.keys(HALF_SIZES).indexOf(symbol.kind);
  const symbols = [
    ...layout.nodes.map((node) => ({ id: node.id, kind: kindOf(node), ...spots.get(node.id) })),
    ...links.map((link) => ({ id: link.id, kind: kindOf(link), ...middle(link.route) })),
  ]
    .filter((symbol) => symbol.kind)
    .sort((a, b) => rank(a) - rank(b));
  const zoom = Math.min(
    Math.max(Math.sqrt((size.width * size.height) / symbols.length) / 95, 0.8),
    isMap ? 1 : 2,
  );
  const frame = { left: 0, top: 0, right: size.width, bottom: size.height };
  const taken = [];
  const isFree = (box) =>
    box.left >= 0 &&
    box.top >= 0 &&
    box.right <= frame.right &&
    box.bottom <= frame.bottom &&
    !taken.some((other) => overlap(box, other));
  for (const symbol of symbols) taken.push(settle(symbol, zoom, isFree));
  const wires = isMap ? [] : links.flatMap((link) => link.route);
  for (const symbol of symbols) {
    symbol.label =
      (symbol.kind === "tank" || symbols.length <= mostLabelled) && label(symbol, isFree, wires);
    if (symbol.label)
      taken.push({ ...symbol.label, top: symbol.label.top - 2, bottom: symbol.label.bottom + 2 });
  }
  const path = (link) =>
    `M${link.route.map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
  return { symbols, zoom, pipes: links.map(path).join("") };
}

function projection({ nodes, links }, { width, height }, isMap) {
  const points = [
    ...nodes.map(({ x, y }) => [x, y]),
    ...links.flatMap((link) => link.points ?? []),
  ];
  const sorted = (axis) => [...new Set(points.map((point) => point[axis]))].sort((a, b) => a - b);
  const [xs, ys] = [sorted(0), sorted(1)];
  const rowOf = isMap ? (y) => y - ys[0] : compactRows(ys);
  const [wide, high] = [xs.at(-1) - xs[0], rowOf(ys.at(-1))];
  let scales = [(width - 2 * EDGE.x) / (wide || 1e-9), (height - 2 * EDGE.y) / (high || 1e-9)];
  scales = isMap
    ? scales.map(() => Math.min(...scales))
    : [scales[0], Math.min(scales[1], WIDEST_ROW / ROW_GAP)];
  return (x, y) => ({
    x: width / 2 + scales[0] * (x - xs[0] - wide / 2),
    y: height / 2 + scales[1] * (rowOf(y) - high / 2),
  });
}

// Closes the empty bands across a schematic, to give its crowded parts more room.
function compactRows(ys) {
  const rows = new Map([[ys[0], 0]]);
  ys.slice(1).forEach((y, index) =>
    rows.set(y, rows.get(ys[index]) + Math.min(y - ys[index], ROW_GAP)),
  );
  return (y) => rows.get(y);
}

function route(link, spots, project, isMap) {
  const points = [
    spots.get(link.from),
    ...(link.points ?? []).map(([x, y]) => project(x, y)),
    spots.get(link.to),
  ];
  return isMap
    ? points
    : [points[0], ...points.slice(1).flatMap((to, index) => bend(points[index], to))];
}

// An S-curve with horizontal ends. Its points are close enough for labels to avoid it.
function bend(from, to) {
  const count = Math.max(Math.ceil(Math.hypot(to.x - from.x, to.y - from.y) / 8) * 2, 2);
  return Array.from({ length: count }, (_, index) => {
    const t = (index + 1) / count;
    return {
      x: from.x + (to.x - from.x) * (1.5 * t * (1 - t) + t ** 3),
      y: from.y + (to.y - from.y) * t * t * (3 - 2 * t),
    };
  });
}

function middle(points) {
  const [a, b] = [
    points[Math.floor((points.length - 1) / 2)],
    points[Math.ceil((points.length - 1) / 2)],
  ];
  const [from, to] =
    points.length % 2 ? [points[(points.length - 3) / 2], points[(points.length + 1) / 2]] : [a, b];
  return {
    x: (a.x + b.x) / 2,
    y: (a.y + b.y) / 2,
    angle: Math.round((Math.atan2(to.y - from.y, to.x - from.x) * 180) / Math.PI),
  };
}

// A station's pumps stand on one spot of a map, so each moves out along a spiral until it is clear.
function settle(symbol, zoom, isFree) {
  symbol.home = { x: symbol.x, y: symbol.y };
  symbol.half = HALF_SIZES[symbol.kind].map((half) => half * zoom);
  for (let step = 0; step < 400; step += 1) {
    const [reach, turn] = [3 * Math.sqrt(step), 2.4 * step];
    const spot = {
      x: symbol.home.x + reach * Math.cos(turn),
      y: symbol.home.y + reach * Math.sin(turn),
    };
    if (isFree(around(spot, symbol.half))) return around(Object.assign(symbol, spot), symbol.half);
  }
  return around(symbol, symbol.half);
}

function label({ id, kind, x, y, half }, isFree, wires) {
  const name = shortened(nameOf(id));
  const lines = kind === "plant" ? 2 : 1;
  ruler.font = `12px ${getComputedStyle(document.body).fontFamily}`;
  const own = [
    Math.max(ruler.measureText(name).width, lines > 1 ? 44 : 0) / 2 + 2,
    (lines * LINE) / 2,
  ];
  const [across, down] = [half[0] + own[0] + 2, half[1] + own[1] + 2];
  const slide = Math.max(own[0] - half[0], 0);
  const sides = [
    [0, -down],
    [0, down],
    [across, 0],
    [-across, 0],
    [slide, -down],
    [-slide, -down],
    [slide, down],
    [-slide, down],
    [across, -own[1] - 2],
    [across, own[1] + 2],
    [-across, -own[1] - 2],
    [-across, own[1] + 2],
  ];
  if (kind === "zone") sides.unshift([across, 0]);
  const crossings = (box) => wires.filter((point) => overlap(box, around(point, [1, 1]))).length;
  const [best] = sides
    .map(([dx, dy]) => around({ x: x + dx, y: y + dy }, own))
    .filter(isFree)
    .map((box) => ({ ...box, crossings: crossings(box) }))
    .sort((a, b) => a.crossings - b.crossings);
  return best && { ...best, name };
}
