# `make dashboards` turns this into dashboards/operations.json; build.py explains the keys.
# Several processes may report one site, so every gauge is read through max().
title: Clearwell operations
about: One site's plan, tanks, pumps and cost.
shows: 24h
many_sites: false
rows:
  Now:
    - title: Plan
      about: Verified holds every limit; relaxed breaks some; fallback is not a new plan.
      kind: name
      width: 4
      colours: {2: orange, 3: red}
      queries:
        "{{status}}": |
          max by (status) (
            clearwell_plan_status{site="$site", status="verified"} * 1
            or clearwell_plan_status{site="$site", status="relaxed"} * 2
            or clearwell_plan_status{site="$site", status="fallback"} * 3
          ) > 0
    - title: Plan age
      about: Time since the running plan began, on the site's clock.
      kind: number
      width: 4
      unit: s
      queries:
        age: max(clearwell_plan_age_seconds{site="$site"})
    - title: Mode
      about: Advisory sends advice. Approve-first and automatic send orders.
      kind: name
      width: 4
      queries:
        "{{mode}}": max by (mode) (clearwell_control_mode{site="$site"}) == 1
    - title: Proposal
      about: Whether a plan waits for an operator's approval.
      kind: number
      width: 3
      colours: {1: orange}
      words: {0: none, 1: waiting}
      queries:
        proposal: max(clearwell_proposal_waiting{site="$site"})
    - title: Overrides
      about: Forced pumps and changed reserves that are in force.
      kind: number
      width: 3
      colours: {1: blue}
      queries:
        overrides: sum(max by (kind) (clearwell_overrides{site="$site"}))
    - title: Failed assets
      about: Pumps and plants that have tripped or missed an order.
      kind: number
      width: 3
      colours: {1: red}
      queries:
        failed: sum(max by (asset) (clearwell_asset_failed{site="$site"}))
    - title: Alerts
      about: Alerts that are firing for this site.
      kind: number
      width: 3
      colours: {1: red}
      queries:
        alerts: count(ALERTS{alertstate="firing", site="$site"}) or vector(0)

  Tanks and pumps:
    - title: Above the reserve
      about: How much of the height between its reserve and its top each tank holds.
      kind: bars
      width: 8
      unit: percentunit
      decimals: 0
      colours: {-1000: red, 0.001: orange, 0.03: calm}
      queries:
        "{{tank}}": |
          (
            (
              max by (tank) (clearwell_tank_level_estimate_meters{site="$site"})
              or max by (tank) (clearwell_tank_level_meters{site="$site"})
            ) - max by (tank) (clearwell_tank_reserve_meters{site="$site"})
          ) / max by (tank) (
            clearwell_tank_top_meters{site="$site"} - clearwell_tank_reserve_meters{site="$site"}
          )
    - title: Levels
      about: Measured levels above each tank's floor. A gap is a reading marked bad.
      width: 16
      unit: lengthm
      decimals: 2
      queries:
        "{{tank}}": max by (tank) (clearwell_tank_level_meters{site="$site"})
    - title: Pumps
      about: How many pumps of each station were last seen to run.
      kind: timeline
      width: 24
      colours: {0: transparent, 1: calm}
      words: {0: "off", 1: "on", 2: 2 on, 3: 3 on, 4: 4 on}
      queries:
        "{{pump}}": max by (pump) (clearwell_pumps_running{site="$site"})

  Cost and energy:
    - title: Cost today
      about: Since local midnight, in the site's currency, beside what local control would cost.
      width: 8
      decimals: 0
      queries:
        Clearwell ({{currency}}): |
          max(clearwell_today_cost{site="$site"})
          * on () group_right max by (currency) (clearwell_site_info{site="$site"})
        local control: max(clearwell_today_baseline_cost{site="$site"})
    - title: Cost of the plan
      about: Over the running plan's horizon, beside local control from the same state.
      width: 8
      decimals: 0
      queries:
        plan ({{currency}}): |
          max(clearwell_plan_cost{site="$site"})
          * on () group_right max by (currency) (clearwell_site_info{site="$site"})
        local control: max(clearwell_plan_baseline_cost{site="$site"})
    - title: Energy
      about: Pumping since local midnight, and over the running plan's horizon.
      width: 8
      unit: kwatth
      queries:
        today: max(clearwell_today_energy_joules{site="$site"}) / 3.6e6
        plan: max(clearwell_plan_energy_joules{site="$site"}) / 3.6e6
        local control: max(clearwell_plan_baseline_energy_joules{site="$site"}) / 3.6e6

  Pump health:
    - title: Specific energy
      about: Each pump's kWh for a m³ at its usual duty point, and whether meters or the model give it.
      width: 6
      decimals: 3
      queries:
        "{{pump}} ({{source}})": |
          max by (pump, source) (clearwell_pump_energy_joules_per_cubic_meter{site="$site"}) / 3.6e6
    - title: Efficiency
      about: Each pump's wire-to-water efficiency there.
      width: 6
      unit: percentunit
      queries:
        "{{pump}} ({{source}})": max by (pump, source) (clearwell_pump_efficiency_ratio{site="$site"})
    - title: Wear
      about: The share of its stated flow, head or efficiency that a pump has lost, where that is learnt.
      width: 6
      unit: percentunit
      queries:
        "{{pump}} {{quantity}}": max by (pump, quantity) (clearwell_pump_wear_ratio{site="$site"})
    - title: Cost of wear
      about: What each pump's lost efficiency costs in a year, in the site's currency. It needs a power meter.
      width: 6
      decimals: 0
      queries:
        "{{pump}}": max by (pump) (clearwell_pump_wear_cost{site="$site"})

  The model:
    - title: Verdict
      about: While the model is poor, plans keep wider margins. While it is unsafe, there are no plans.
      kind: timeline
      width: 8
      colours: {0: transparent, 1: calm, 2: orange, 3: red}
      words: {0: untested, 1: good, 2: poor, 3: unsafe}
      queries:
        model: |
          max(
            clearwell_model_verdict{site="$site", verdict="good"} * 1
            or clearwell_model_verdict{site="$site", verdict="poor"} * 2
            or clearwell_model_verdict{site="$site", verdict="unsafe"} * 3
          )
    - title: Prediction error
      about: Each tank's largest error in the model's last six-hour prediction.
      width: 8
      unit: lengthm
      decimals: 2
      queries:
        "{{tank}}": max by (tank) (clearwell_prediction_error_meters{site="$site"})
    - title: Extra margins
      about: What plans add above a tank's reserve and below its top, because its predictions are poor.
      width: 8
      unit: lengthm
      decimals: 2
      queries:
        "{{tank}}": max by (tank) (clearwell_tank_extra_margin_meters{site="$site"})

  Supply and planning:
    - title: Planned shortfall
      about: What each zone will not get over the plan's horizon. Sites from an .inp file have no zones here.
      width: 8
      unit: m3
      queries:
        "{{zone}}": max by (zone) (clearwell_plan_shortfall_cubic_meters{site="$site"})
    - title: Limits broken
      about: Limits that the running plan breaks. The console names them.
      width: 8
      decimals: 0
      queries:
        limits: max(clearwell_plan_violations{site="$site"})
    - title: Why plans were made
      about: Plans in the hour before each point, by cause.
      width: 8
      decimals: 0
      queries:
        "{{kind}}": sum by (kind) (increase(clearwell_plan_causes_total{site="$site"}[1h]))

  Sensors:
    - title: Oldest reading
      about: The age of the oldest reading of each quantity.
      width: 8
      unit: s
      queries:
        "{{quantity}}": max by (quantity) (clearwell_sensor_age_seconds{site="$site"})
    - title: Faulty readings
      about: Points whose newest reading is not trusted, and tags that the site file lacks.
      width: 8
      decimals: 0
      queries:
        "{{fault}}": max by (fault) (clearwell_faulty_readings{site="$site"})
        unknown tags: max(clearwell_unknown_tags{site="$site"})
    - title: Events
      about: What the twin saw in the hour before each point.
      width: 8
      decimals: 0
      queries:
        "{{kind}}": sum by (kind) (increase(clearwell_triggers_total{site="$site"}[1h]))
