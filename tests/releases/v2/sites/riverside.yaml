# What an EPANET file cannot say, laid over one. The town and all its numbers are made up.
version: 1
name: Riverside
network: riverside.inp
timezone: Europe/London
currency: GBP

sources:
  River:
    fee: 0.01 /m3
  Well:  # its water needs little treatment, but the licence is expensive beyond 1500 m3 a day
    contract:
      per: day
      tiers:
        - {up_to: 1500 m3, price: 0.015 /m3}
        - {price: 0.16 /m3}

plants:
  river-works:
    at: River
    cost: 0.04 /m3
    recipe:
      alum: {dose: 35 mg/L, price: 420 /t}
      chlorine: {dose: 2 mg/L, price: 1.1 /kg}
  wellhead-chlorinator:
    at: Well
    cost: 0.005 /m3

pumps:
  WellPump: {max_starts: 2}

tanks:
  Hill: {reserve: 30%}

planning:
  max_starts: 4
  min_run: 30 min
  min_pressure: {Orchard: 25 m}
  allow: [Well]  # local control never uses it, so plans need this permission

tags:
  LT-201: Town.level
  LT-202: Hill.level
  P-301.RUN: Booster.status
