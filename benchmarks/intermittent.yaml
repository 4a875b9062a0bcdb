# The zones of the Battle of Intermittent Water Supply, for `benchmarks/intermittent.py`, which adds
# the `network`. The zones' names are ours. The data gives no people, so shares are of demand.
id: intermittent
rota: {days: 1, shifts: 4, valves: [CV5, CV8, CV12, V_MO3, V_MO4]}
planning: {reserve: 0}  # the file's own controls draw its tanks down to 0.1 m
supply_zones:
  inlet: {valves: [V_CO, V_MO2, V_MV1, V_LL_1]}
  hill: {valves: [V_LL_1, CV4]}
  centre: {valves: [V_CO, V_TR]}
  upper-town: {valves: [V_G1, V_G2, V_G3]}
  valley: {valves: [V_MV1, CV7, CV9]}
  ridge: {valves: [V_PE1, V_PE2, CV3]}
  lower-town: {valves: [V_TR, CV3, CV1]}
  boosted: {valves: [B_PT1, B_PT2, CV1, CV6]}
