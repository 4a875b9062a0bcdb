// The network as a schematic or a map, with live levels and pump states. Everything that can be
// selected here can also be reached by keyboard in the panels beside it.

import { hasFailed, switchOf, tankOf } from "./assets.js";
import { h } from "./dom.js";
import { empty, legend, panel, shape, unanswered } from "./parts.js";
import { place } from "./placing.js";
import { redraw } from "./store.js";
import { flow, number } from "./words.js";

const MOST_VALVES = 24;
let size = null;
let placed = {};

const sizer = new ResizeObserver(([{ target }]) => requestAnimationFrame(() => measure(target)));

function measure(node) {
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
  sizer.disconnect();
  sizer.observe(node);
  queueMicrotask(() => measure(node));
}

export function schematicPanel(site, choose) {
  const title = site.layout?.kind === "map" ? "Map" : "Schematic";
  const key =
    Object.keys(site.state.pumps).length > 0 && legend(["lamp on", "running"], ["lamp", "stopped"]);
  return panel(
    "schematic",
    title,
    [unanswered(site, "layout"), "Levels in metres", key],
    h("div.canvas", { mounted }, site.layout && size ? drawing(site, choose) : empty("Drawing…")),
  );
}

function drawing(site, choose) {
  const { layout } = site;
  if (placed.layout !== layout || placed.size !== size) {
    const hasValves = layout.links.filter((link) => link.kind === "valve").length <= MOST_VALVES;
    const kindOf = ({ kind, id }) =>
      kind === "reservoir" && site.state.tanks[id]
        ? "tank"
        : kind === "junction" || kind === "pipe" || (kind === "valve" && !hasValves)
          ? null
          : kind;
    placed = { layout, size, ...place(layout, size, kindOf) };
  }
  const running = Object.values(site.state.pumps).filter((pump) => pump.running).length;
  const summary = `The network, with ${running} of ${Object.keys(site.state.pumps).length} stations running`;
  return h(
    "svg",
    {
      class: layout.kind,
      viewBox: `0 0 ${size.width} ${size.height}`,
      role: "img",
      "aria-label": summary,
    },
    h("path.pipes", { d: placed.pipes }),
    h("path.leaders", {
      d: placed.symbols.map(({ home, x, y }) => `M${home.x} ${home.y}L${x} ${y}`).join(""),
    }),
    placed.symbols.map((each) => symbol(site, each, choose)),
  );
}

function symbol(site, spot, choose) {
  const { id, kind, x, y, half, label } = spot;
  const { glyph, value, tone, flag, isChosen } = (GLYPHS[kind] ?? GLYPHS.source)(site, spot);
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
      class: [kind, tone, isChosen && "chosen"].filter(Boolean).join(" "),
      onclick: isChosen ? () => choose(kind, id) : null,
    },
    h("title", [id, value, flag].filter(Boolean).join(", ")),
    isChosen && h("circle.reach", { cx: x, cy: y, r: 22 * placed.zoom }),
    h("g.glyph", { transform: `translate(${x} ${y}) scale(${placed.zoom})` }, glyph),
    label && [text(0, label.name), kind === "plant" && text(1, value)],
    tone &&
      h(
        "g.sign",
        { class: tone, transform: `translate(${x + half[0] - 4} ${y - half[1] - 3}) scale(0.9)` },
        shape(tone),
      ),
  );
}

const GLYPHS = {
  tank(site, { id }) {
    const tank = tankOf(site, id);
    const depth = (level) => +(26 * tank.share(level)).toFixed(1);
    const water = tank.level_m === null ? 0 : depth(tank.level_m);
    return {
      ...tank,
      isChosen: true,
      glyph: [
        h("rect.hollow", { x: -19, y: -13, width: 38, height: 26 }),
        h("rect.water.live", {
          class: tank.isEstimated && "guess",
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
            : `${tank.isEstimated ? "≈" : ""}${number(tank.level_m, tank.level_m < 10 && !tank.isEstimated ? 2 : 1)}`,
        ),
      ],
    };
  },
  pump(site, { id, angle }) {
    const pump = switchOf(site, id);
    return {
      ...pump,
      isChosen: pump.isPump,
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
      isChosen: id in site.outline.plants,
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
