# A village with no hydraulic model: one well, one station, one tower. All numbers are made up.
version: 1
name: Village
timezone: Europe/Lisbon
currency: EUR

sources:
  well: {max_flow: 30 L/s, fee: 0.02 /m3}

tanks:
  tower: {volume: 900 m3, min_level: 0.5 m, max_level: 6 m, level: 3.5 m}

zones:
  village: {demand: 12 L/s, pattern: homes}

pumps:
  borehole:
    from: well
    to: tower
    flow: 25 L/s
    head: 70 m
    max_starts: 4
    min_run: 30 min
    rule: {tank: tower, on_below: 3 m, off_above: 5 m}

pipes:
  main: {from: tower, to: village}

patterns:
  homes: [0.4, 0.3, 0.6, 1.5, 1.4, 1.1, 1.1, 1.0, 1.1, 1.6, 1.2, 0.7]  # two hours each

tariffs:
  grid:
    rates:
      - {from: 00:00, price: 0.09 EUR/kWh}
      - {from: 08:00, price: 0.17 EUR/kWh}
      - {from: 18:00, price: 0.26 EUR/kWh}
      - {from: 22:00, price: 0.09 EUR/kWh}

tags:
  LT-101: tower.level
  P-101.RUN: borehole.status

control: {mode: automatic}
