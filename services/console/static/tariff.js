// Energy prices over time: as a line, and as shading that is darker where energy is dearer.

import { seconds } from "./clock.js";
import { h } from "./dom.js";
import { box, plot, scale, spansOf, steps, timesOf, valueAt, within } from "./plot.js";
import { price } from "./words.js";

/** Each tariff's prices as spans: those that were, then those that the plan counts on. */
export function pricesOf({ trend }, plan, time) {
  const tariffs = plan?.objective === "cost" ? Object.entries(plan.outcome.prices_per_kwh) : [];
  return new Map(
    tariffs.map(([tariff, values]) => {
      const start = seconds(plan.start);
      const before = trend ? timesOf(trend).filter((at) => at < start) : [];
      const past = before.map((_, index) => trend.prices_per_kwh[tariff]?.[index] ?? null);
      return [
        tariff,
        within(spansOf([...before, ...timesOf(plan)], [...past, ...values]), time.from, time.until),
      ];
    }),
  );
}

function extremes(spans) {
  const values = spans.map((span) => span.value);
  return [Math.min(...values), Math.max(...values)];
}

function shading(time, spans = []) {
  const [low, high] = extremes(spans);
  return spans
    .filter((span) => span.value > low)
    .map(({ from, until, value }) =>
      box("dear", [time.x(from), time.x(until)], [0, 100], {
        opacity: ((value - low) / (high - low)).toFixed(2),
      }),
    );
}

export function priceRow(site, time, prices, plan = site.plan) {
  const all = [...prices.values()];
  if (!all.flat().length) {
    return (
      plan?.objective === "energy" &&
      h("p.soft.small", "No tariff: pumps are planned for the least energy.")
    );
  }
  const [low, high] = extremes(all.flat());
  const y = scale(Math.min(low, 0), high + 0.4 * Math.abs(high));
  const present = [
    ...new Set(all.map((spans) => valueAt(spans, Math.max(time.now, seconds(plan.start))))),
  ].filter((value) => value !== undefined);
  const labelled =
    all.length === 1 ? all[0].filter((span) => time.x(span.until) - time.x(span.from) > 62) : [];
  return h(
    "div.row.price",
    h(
      "span.label",
      h("span.name", "Tariff", h("small", `${plan.currency || "price"} per kWh`)),
      h("span.value", present.length === 1 ? price(present[0]) : `${price(low)}–${price(high)}`),
    ),
    h(
      "span.chart",
      plot(
        time,
        shading(time, all.length === 1 ? all[0] : []),
        all.map((spans) => h("path.tariff", { d: steps(time, y, spans) })),
      ),
      labelled.map(({ from, until, value }) =>
        h(
          "span.mark",
          {
            style: {
              left: `${(time.x(from) + time.x(until)) / 20}%`,
              bottom: `${100 - y(value)}%`,
            },
          },
          price(value),
        ),
      ),
    ),
  );
}

export const tariffShading = (site, time, prices, name) =>
  shading(
    time,
    site.outline.pumps[name] &&
      (prices.get(site.outline.pumps[name].tariff) ?? prices.get("energy")),
  );
