# Cinturão Colina Verde, a rural system of 34 houses near Cuiabá, Brazil.
#
#   clearwell pressures examples/colina-verde/site.yaml --max-pressure 1.0
#
# The figures here and in houses.csv are from table 1 and the text of: W. T. P. Silva,
# L. T. Q. Vieira, D. M. S. Rosa, M. M. Campos, A. A. Santos and M. A. A. Souza (2016),
# "Otimização multiobjetivo de sistema de abastecimento de água rural".
version: 1
name: Cinturão Colina Verde
houses: houses.csv
min_pressure: 1 m

tank:
  elevation: 211.9 m
  level: 11 m
  diameter: 2.2 m

supply:
  manifolds: 2
  duration: 8 h
  days_between: 2   # the paper's equation 8 has 1, with which its own result cannot be reached

demand:
  per_person: 57 L/d
  peak_day: 1.2
  peak_hour: 1.5

restrictor:
  price: 10 BRL/house
  tube: {price: 4 BRL/m, diameter: 3 mm, max_length: 10 m}

booster:
  price: 15 BRL/house
  efficiency: 50%   # made up; it changes the energy that is reported, and no design
  energy_price: 0.6 BRL/kWh   # made up too

# On cost, pressure differences and energy: the two views in the paper's text, and its table 3.
weight_sets:
  residents: [0.2, 0.7, 0.1]
  engineers: [0.2, 0.5, 0.3]
  cw-1: [0, 0, 1]
  cw-2: [0, 1, 0]
  cw-3: [1, 0, 0]
  cw-4: [0.1, 0.3, 0.6]
  cw-5: [0.6, 0.1, 0.3]
  cw-6: [0.3, 0.6, 0.1]
  cw-7: [0.2, 0.4, 0.4]
  cw-8: [0.4, 0.2, 0.4]
  cw-9: [0.4, 0.4, 0.2]
  cw-10: [0.33, 0.33, 0.33]
