# A made-up hillside town. Its works give 15 L/s, and it wants 28 L/s. With every valve open, the
# low town takes nearly all of that, and the high town gets none. See docs/scarcity.md.
id: terraces
name: Terraces
network: terraces.inp

sources:
  lake: {max_flow: 15 L/s}
supply_zones:
  Low town: {valves: [to-low], people: 6500}
  Middle town: {valves: [to-mid], people: 4500}
  High town: {valves: [to-high], people: 3000}

rota: {days: 1, shifts: 4}

drought:
  reservoirs:
    lake:
      capacity: 0.9 hm3
      storage: 80%
      inflow: 14 L/s
      bands:
        - {name: alert, below: 40%, supply: 35%}
