# São Paulo's Cantareira system as one reservoir: three ways to run it through a drought.
# The bands are those of example 2 of Zambon, Barros, Barbosa and Yeh; see docs/scarcity.md.
# The inflows and the levels are made up. --inflows takes the real record.
id: cantareira-operation
name: Cantareira
timezone: America/Sao_Paulo

tanks:
  cantareira: {volume: 765.7 hm3, max_level: 25 m, level: 25 m}
zones:
  sao-paulo: {demand: 40 m3/s}
valves:
  supply: {from: cantareira, to: sao-paulo}

drought:
  from: 1950-10
  months: 120
  reservoirs:
    cantareira:
      inflow: [70 m3/s, 72 m3/s, 65 m3/s, 47 m3/s, 37 m3/s, 33 m3/s,
               27 m3/s, 23 m3/s, 24 m3/s, 30 m3/s, 35 m3/s, 52 m3/s]
      column: Vazão natural
      bands:
        - {name: below firm, below: 26%, supply: 75%}
        - {name: below operating minimum, below: 13%, supply: 50%}
  years: [110%, 100%, 60%, 60%, 65%, 75%, 105%, 125%, 110%, 110%]
  outlook:
    months: 24
    known: 2
    scenarios:
      dry: {probability: 100%, inflow: 70%}
