# Hillside: a town of about 110,000 people on the slope of a valley.
#
# It has the shape of Bogotá's Vitelma system (4 sources, 2 plants, 14 tanks, 8 stations), whose
# data are not published. Every name and number here is made up.
#
#   river, creek ─ riverworks ─ clearwell ┬▲ terrace ┬▲ orchard ─▲ summit
#                                         │          └─ mill
#                                         ├─ market ┬▲ college ─▲ observatory
#                                         │    ║    └─ harbour
#                                         └─ centre ◄─ bulk
#                                              │
#   wells ─▲ wellhead ─ wellworks ─ eastwell ──┴▲ ridge ─▲ beacon
#
#   ─ by gravity    ║ either way    ▲ pumped
version: 1
id: hillside
name: Hillside
timezone: UTC
currency: EUR

sources:
  river: {max_flow: 220 L/s, fee: 0.012 /m3}
  creek: {max_flow: 60 L/s, daily_yield: 3500 m3, fee: 0.004 /m3}
  wells: {max_flow: 100 L/s, fee: 0.008 /m3}
  bulk:  # treated water from the regional supplier, at a price that rises with the day's volume
    max_flow: 90 L/s
    contract:
      per: day
      tiers:
        - {up_to: 1500 m3, price: 0.035 /m3}
        - {up_to: 4000 m3, price: 0.09 /m3}
        - {price: 0.20 /m3}

raw_water:  # `clearwell demo --storm` makes the river muddy
  turbidity: {unit: NTU}

plants:
  riverworks:
    capacity: 260 L/s
    capacity_by:  # the filters clog sooner
      turbidity: [[100, 260 L/s], [400, 130 L/s]]
    min_flow: 60 L/s
    ramp: 60 L/s/h
    recipe:
      alum:
        dose: 35 mg/L
        dose_by: {turbidity: [[10, 35 mg/L], [100, 80 mg/L], [400, 150 mg/L]]}
        price: 420 /t
      lime:
        dose: 14 mg/L
        dose_by: {turbidity: [[10, 14 mg/L], [400, 60 mg/L]]}
        price: 190 /t
      chlorine: {dose: 3 mg/L, price: 1100 /t}
  wellworks: {capacity: 110 L/s, min_flow: 20 L/s, ramp: 40 L/s/h, cost: 0.011 /m3}

tanks:
  clearwell: {volume: 5000 m3, min_level: 0.5 m, max_level: 5 m, level: 3.2 m}
  centre: {volume: 3000 m3, min_level: 0.5 m, max_level: 6 m, level: 3.8 m, reserve: 30%}
  market: {volume: 2400 m3, min_level: 0.5 m, max_level: 5 m, level: 3.2 m}
  harbour: {volume: 900 m3, min_level: 0.3 m, max_level: 4 m, level: 2.5 m}
  college: {volume: 2200 m3, min_level: 0.4 m, max_level: 5 m, level: 3.1 m}
  observatory: {diameter: 13 m, min_level: 0.4 m, max_level: 5 m, level: 3.1 m}
  terrace: {volume: 5200 m3, min_level: 0.5 m, max_level: 6 m, level: 3.7 m}
  mill: {volume: 800 m3, min_level: 0.3 m, max_level: 4 m, level: 2.5 m}
  orchard: {volume: 2400 m3, min_level: 0.4 m, max_level: 5 m, level: 3.1 m}
  summit: {diameter: 14 m, min_level: 0.4 m, max_level: 5 m, level: 3.1 m, reserve: 25%}
  wellhead: {volume: 3000 m3, min_level: 0.3 m, max_level: 4 m, level: 2.5 m, reserve: 5%}
  eastwell: {volume: 2400 m3, min_level: 0.4 m, max_level: 4 m, level: 2.5 m}
  ridge: {volume: 3200 m3, min_level: 0.5 m, max_level: 6 m, level: 3.7 m}
  beacon: {diameter: 15 m, min_level: 0.4 m, max_level: 6 m, level: 3.7 m, turnover: 50%}

zones:
  old-town: {demand: 55 L/s, pattern: mixed}
  market-ward: {demand: 32 L/s, pattern: mixed}
  docks: {demand: 18 L/s, pattern: works}
  campus: {demand: 22 L/s, pattern: mixed}
  star-hill: {demand: 8 L/s, pattern: homes}
  terraces: {demand: 34 L/s, pattern: homes}
  mill-lane: {demand: 12 L/s, pattern: works}
  orchards: {demand: 21 L/s, pattern: homes}
  heights: {demand: 9 L/s, pattern: homes}
  eastfield: {demand: 14 L/s, pattern: homes}
  ridgeway: {demand: 28 L/s, pattern: homes}
  beacon-hill: {demand: 13 L/s, pattern: homes}

# A station's `rule` runs it when no plan does. That is also the baseline that plans must beat.
pumps:
  main-lift:  # two pumps on one rising main, so the second adds less than the first
    from: clearwell
    to: terrace
    count: 2
    modes:
      - {running: 1, flow: 110 L/s, head: 92 m}
      - {running: 2, flow: 200 L/s, head: 99 m}
    efficiency: 80%
    min_run: 1 h
    rule: {tank: terrace, on_below: 3.2 m, off_above: 5.2 m}
  orchard-lift:  # variable speed: slower is less friction, and less energy for each m³
    from: terrace
    to: orchard
    modes:
      - {speed: 85%, flow: 45 L/s, head: 74 m}
      - {speed: 100%, flow: 75 L/s, head: 86 m}
    rule: {tank: orchard, on_below: 2.5 m, off_above: 4.3 m}
  summit-lift:
    from: orchard
    to: summit
    flow: 26 L/s
    head: 95 m
    efficiency: 70%
    rule: {tank: summit, on_below: 2.6 m, off_above: 4.3 m}
  college-lift:
    from: market
    to: college
    count: 2
    flow: 40 L/s
    head: 80 m
    rule: {tank: college, on_below: 2.7 m, off_above: 4.3 m}
  observatory-lift:
    from: college
    to: observatory
    flow: 22 L/s
    head: 88 m
    efficiency: 70%
    rule: {tank: observatory, on_below: 2.4 m, off_above: 4.3 m}
  boreholes:
    from: wells
    to: wellhead
    flow: 100 L/s
    power: 82 kW
    min_rest: 1 h  # for the water table to recover
    rule: {tank: wellhead, on_below: 1.8 m, off_above: 3.4 m}
  ridge-lift:
    from: eastwell
    to: ridge
    modes:
      - {speed: 85%, flow: 62 L/s, head: 98 m}
      - {speed: 100%, flow: 100 L/s, head: 112 m}
    efficiency: 78%
    rule: {tank: ridge, on_below: 3 m, off_above: 5.2 m}
  beacon-lift:
    from: ridge
    to: beacon
    flow: 36 L/s
    head: 76 m
    rule: {tank: beacon, on_below: 2.9 m, off_above: 5.2 m}

pipes:
  river-intake: {from: river, to: riverworks}
  creek-intake: {from: creek, to: riverworks, capacity: 60 L/s}
  riverworks-outlet: {from: riverworks, to: clearwell}
  wellworks-inlet: {from: wellhead, to: wellworks}
  wellworks-outlet: {from: wellworks, to: eastwell}
  bulk-main: {from: bulk, to: centre, capacity: 90 L/s}
  centre-main: {from: clearwell, to: centre, capacity: 140 L/s}
  market-main: {from: clearwell, to: market, capacity: 90 L/s}
  crosstown: {from: centre, to: market, capacity: 50 L/s, two_way: true, cost: 0.001 /m3}
  east-main: {from: eastwell, to: centre, capacity: 50 L/s, cost: 0.004 /m3}
  harbour-main: {from: market, to: harbour, capacity: 35 L/s}
  mill-main: {from: terrace, to: mill, capacity: 25 L/s}

  # These carry whatever their zones draw.
  old-town-feed: {from: centre, to: old-town}
  market-feed: {from: market, to: market-ward}
  docks-feed: {from: harbour, to: docks}
  campus-feed: {from: college, to: campus}
  star-hill-feed: {from: observatory, to: star-hill}
  terraces-feed: {from: terrace, to: terraces}
  mill-lane-feed: {from: mill, to: mill-lane}
  orchards-feed: {from: orchard, to: orchards}
  heights-feed: {from: summit, to: heights}
  eastfield-feed: {from: eastwell, to: eastfield}
  ridgeway-feed: {from: ridge, to: ridgeway}
  beacon-hill-feed: {from: beacon, to: beacon-hill}

patterns:  # by the hour, from midnight
  homes: [0.45, 0.35, 0.3, 0.3, 0.4, 0.75, 1.35, 1.7, 1.5, 1.2, 1.1, 1.1,
          1.15, 1.1, 1.0, 0.95, 1.05, 1.25, 1.5, 1.55, 1.35, 1.1, 0.85, 0.65]
  mixed: [0.5, 0.45, 0.4, 0.4, 0.5, 0.7, 1.05, 1.35, 1.4, 1.35, 1.3, 1.3,
          1.3, 1.25, 1.2, 1.15, 1.15, 1.2, 1.25, 1.25, 1.15, 1.0, 0.8, 0.6]
  works: [0.6, 0.6, 0.6, 0.6, 0.6, 0.7, 1.0, 1.3, 1.4, 1.4, 1.4, 1.4,
          1.3, 1.4, 1.4, 1.4, 1.3, 1.1, 0.9, 0.8, 0.8, 0.7, 0.7, 0.6]

tariffs:
  grid:
    rates:
      - {from: "07:00", price: 0.17 /kWh}
      - {from: "11:00", price: 0.12 /kWh}
      - {from: "17:00", price: 0.29 /kWh}
      - {from: "21:00", price: 0.17 /kWh}
      - {from: "23:00", price: 0.08 /kWh}

limits:
  abstraction:  # one licence covers both intakes
    flows: {river: 1, creek: 1}
    max_daily: 21000 m3

planning:
  reserve: 15%  # of each tank's range, for fires and bursts
  margin: 6%  # kept clear of the reserve and the top, since demand is never quite as forecast
  max_starts: 4
  min_run: 30 min
  min_rest: 30 min
