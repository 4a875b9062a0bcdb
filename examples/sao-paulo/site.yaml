# São Paulo's six systems in the drought of 2013 to 2015, with and without new interconnections,
# after example 3 of Zambon, Barros, Barbosa and Yeh; see docs/scarcity.md.
#
# Real: the reservoirs' useful volumes and the systems' production (`max_supply`).
# Made up: EVERY link's capacity and cost, the areas' demands, the transfer, the bands, the releases,
# the levels, and the inflows below. --inflows takes SABESP's daily record.
id: sao-paulo
name: São Paulo
timezone: America/Sao_Paulo
currency: BRL

sources:
  billings-transfer: {max_flow: 2 m3/s, fee: 0.05 /m3}
tanks:
  cantareira: {volume: 982 hm3, max_level: 10 m, level: 5 m}
  alto-tiete: {volume: 574 hm3, max_level: 10 m, level: 4 m}
  guarapiranga: {volume: 171 hm3, max_level: 10 m, level: 6 m}
  rio-grande: {volume: 112 hm3, max_level: 10 m, level: 9 m}
  rio-claro: {volume: 13.7 hm3, max_level: 10 m, level: 5 m}
  cotia: {volume: 16.5 hm3, max_level: 10 m, level: 8 m}
zones:
  cantareira-area: {demand: 30 m3/s}
  alto-tiete-area: {demand: 10 m3/s}
  guarapiranga-area: {demand: 13 m3/s}
  rio-grande-area: {demand: 4 m3/s}
  rio-claro-area: {demand: 3.5 m3/s}
  cotia-area: {demand: 1.5 m3/s}
pipes:
  transfer: {from: billings-transfer, to: guarapiranga}
valves:
  cantareira-main: {from: cantareira, to: cantareira-area}
  alto-tiete-main: {from: alto-tiete, to: alto-tiete-area}
  guarapiranga-main: {from: guarapiranga, to: guarapiranga-area}
  rio-grande-main: {from: rio-grande, to: rio-grande-area}
  rio-claro-main: {from: rio-claro, to: rio-claro-area}
  cotia-main: {from: cotia, to: cotia-area}

drought:
  from: 2013-01
  months: 36
  years: [80%, 40%, 75%]
  reservoirs:
    cantareira:
      max_supply: 33 m3/s
      min_release: 3 m3/s
      inflow: [60 m3/s, 55 m3/s, 50 m3/s, 35 m3/s, 25 m3/s, 25 m3/s,
               20 m3/s, 15 m3/s, 15 m3/s, 20 m3/s, 30 m3/s, 40 m3/s]
      <<: &rules
        column: Vazão natural
        bands:
          - {name: below firm, below: 20%, supply: 75%}
          - {name: below operating minimum, below: 10%, supply: 50%}
    alto-tiete: {max_supply: 15 m3/s, min_release: 1 m3/s, inflow: 17 m3/s, <<: *rules}
    guarapiranga: {max_supply: 15 m3/s, inflow: 16 m3/s, <<: *rules}
    rio-grande: {max_supply: 4.2 m3/s, inflow: 7 m3/s, <<: *rules}
    rio-claro: {max_supply: 4 m3/s, inflow: 7 m3/s, <<: *rules}
    cotia: {max_supply: 1.3 m3/s, inflow: 4 m3/s, <<: *rules}
  outlook:
    months: 12
    known: 1
    scenarios:
      dry: {probability: 30%, inflow: 50%}
      usual: {probability: 70%, inflow: 100%}
  alternatives:
    links to Cotia:
      pipes: &cotia
        guarapiranga-cotia: {from: guarapiranga-area, to: cotia-area, capacity: 0.5 m3/s, cost: 0.04 /m3}
        cantareira-cotia: {from: cantareira-area, to: cotia-area, capacity: 0.5 m3/s, cost: 0.06 /m3}
    all four links:
      pipes:
        <<: *cotia
        tiete-cantareira: {from: alto-tiete-area, to: cantareira-area, capacity: 4 m3/s, cost: 0.08 /m3}
        tiete-guarapiranga: {from: alto-tiete-area, to: guarapiranga-area, capacity: 2 m3/s, cost: 0.1 /m3}
