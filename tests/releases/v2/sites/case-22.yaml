# Catende, Pernambuco, in 2016. Case 22 of Fraga, Candido, Tahimi and Henrique: Centro's main is too narrow.
# See docs/scarcity.md. The tanks' volumes are as printed, though they must be litres. Their heights
# are made up. A household has 3.9 people, who want 200 L a day each, and a tank of 1,000 L.
id: catende-22
name: Catende
timezone: America/Recife

rota: {days: 2, shifts: 3}

sources:
  weirs: {max_flow: 367200 L/h}
tanks:
  plant: {volume: 2500000 m3, max_level: 10 m, level: 0 m, priority: 2}
  central: {volume: 500000 m3, max_level: 10 m, level: 0 m, priority: 2}
  elevated: {volume: 400000 m3, max_level: 10 m, level: 0 m, priority: 1}
  panelas-piranji-tank: {volume: 100000 m3, max_level: 10 m, level: 0 m, priority: 1}
  canaa-tank: {volume: 180000 m3, max_level: 10 m, level: 0 m, priority: 1}
  oxifan-tank: {volume: 20000 m3, max_level: 10 m, level: 0 m, priority: 1}
zones:
  Centro: {people: 21180.9, demand: 4236180 L/d, storage: 5431 m3}
  Nova Catende: {people: 4067.7, demand: 813540 L/d, storage: 1043 m3}
  Jaqueira: {people: 3806.4, demand: 761280 L/d, storage: 976 m3}
  Panelas Piranji: {people: 1790.1, demand: 358020 L/d, storage: 459 m3}
  Canaã: {people: 5998.2, demand: 1199640 L/d, storage: 1538 m3}
  Oxifan: {people: 526.5, demand: 105300 L/d, storage: 135 m3}
valves:
  to-plant: {from: weirs, to: plant, max_flow: 367200 L/h}
  to-central: {from: plant, to: central, max_flow: 288000 L/h}
  to-elevated: {from: central, to: elevated}
  to-panelas-piranji-tank: {from: central, to: panelas-piranji-tank}
  to-canaa-tank: {from: central, to: canaa-tank}
  to-oxifan-tank: {from: central, to: oxifan-tank}
  to-centro: {from: central, to: Centro, max_flow: 130000 L/h}
  to-nova-catende: {from: elevated, to: Nova Catende}
  to-jaqueira: {from: elevated, to: Jaqueira}
  to-panelas-piranji: {from: panelas-piranji-tank, to: Panelas Piranji}
  to-canaa: {from: canaa-tank, to: Canaã}
  to-oxifan: {from: oxifan-tank, to: Oxifan}
