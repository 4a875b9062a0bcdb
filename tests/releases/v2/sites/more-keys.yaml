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

language: pt
units: us
names: {tower: Caixa alta}
local_control:
  borehole:
    tank: tower
    periods:
      - {from: "07:00", on_below: 2 m, off_above: 3 m}
      - {from: "23:00", on_below: 5 m, off_above: 5.5 m}
tags:
  LT-101: {measures: tower.level, modbus: {holding: 0, type: float32}}
  FT-101: borehole.flow
  JT-101: borehole.power
gateways:
  modbus:
    endpoint: tcp://plc.example:502
    heartbeat: {holding: 80}
    writes:
      borehole: {value: {coil: 0}, remote: {coil: 1}}
  sql:
    url: postgresql://historian.example/scada
    table: history
    tags: [FT-101]
    columns: {time: logged_at, tag: tag_name, value: value, quality: quality}
    good: [192]
  folder:
    path: drop
    tags: [JT-101]
    readings: "scada-*.csv"
    prices: {files: "prices*.csv", unit: EUR/MWh}
