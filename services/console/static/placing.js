// Where a layout's symbols and labels go in a box of some size, so that none covers another.
// Lengths are sixteenths of a rem.

const EDGE = { x: 48, y: 32 };
const HALVES = {
  tank: [20, 14],
  plant: [15, 11],
  pump: [10, 10],
  valve: [9, 7],
  source: [8, 8],
  reservoir: [8, 8],
  zone: [6, 6],
};
const [ROW_GAP, WIDEST_ROW] = [0.07, 70]; // in a layout, and on the screen
const CROWD = 70; // among more symbols than this, only tanks are labelled
const LINE = 13;
const LONGEST = 18;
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
  [...name].length > LONGEST ? `${[...name].slice(0, LONGEST - 1).join("")}…` : name;

/** `kindOf` names a node's or link's symbol, if it has one. The order of HALVES is their rank. */
export function place(layout, size, kindOf) {
  const isMap = layout.kind === "map";
  const project = projection(layout, size, isMap);
  const spots = new Map(layout.nodes.map((node) => [node.id, project(node.x, node.y)]));
  const links = layout.links.map((link) => ({
    ...link,
    route: route(link, spots, project, isMap),
  }));
  const rank = (symbol) => Object.keys(HALVES).indexOf(symbol.kind);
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
      (symbol.kind === "tank" || symbols.length <= CROWD) && label(symbol, isFree, wires);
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
  const rowOf = isMap ? (y) => y - ys[0] : closedUp(ys);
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

// An empty band across a schematic is room that its crowded parts need.
function closedUp(ys) {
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

// An S that leaves and arrives level, in steps short enough for labels to keep off it.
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
  symbol.half = HALVES[symbol.kind].map((half) => half * zoom);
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
  const name = shortened(id);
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
