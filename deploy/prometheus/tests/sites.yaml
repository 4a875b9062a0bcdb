# promtool test rules sites.yaml
# Series have a value each minute. "1x10" is 1, and then 1 ten times more.
rule_files: [../rules/sites.yaml]
tests:
  - name: two processes report one tank, which dips briefly and then for good
    interval: 1m
    input_series:
      - series: clearwell_tank_level_meters{site="town", tank="tower", instance="api"}
        values: 1.1x10 0.9x2 1.1x5 0.9x20
      - series: clearwell_tank_level_meters{site="town", tank="tower", instance="dispatch"}
        values: 1.1x10 0.9x2 1.1x5 0.9x20
      - series: clearwell_tank_reserve_meters{site="town", tank="tower", instance="api"}
        values: 1x45
    alert_rule_test:
      - {alertname: ClearwellTankAtReserve, eval_time: 10m, exp_alerts: []}
      - {alertname: ClearwellTankAtReserve, eval_time: 13m, exp_alerts: []}
      - alertname: ClearwellTankAtReserve
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, tank: tower}
            exp_annotations:
              summary: "town: tower is down to its reserve, at 0.90 m"
              runbook: docs/monitoring.md#clearwelltankatreserve

  - name: an estimate counts before a reading that has stuck
    interval: 1m
    input_series:
      - series: clearwell_tank_level_meters{site="town", tank="tower"}
        values: 2x30
      - series: clearwell_tank_level_estimate_meters{site="town", tank="tower"}
        values: 1.5x10 0.8x20
      - series: clearwell_tank_reserve_meters{site="town", tank="tower"}
        values: 1x30
    alert_rule_test:
      - {alertname: ClearwellTankAtReserve, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellTankAtReserve
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, tank: tower}
            exp_annotations:
              summary: "town: tower is down to its reserve, at 0.80 m"
              runbook: docs/monitoring.md#clearwelltankatreserve

  - name: ripple on a full tank is no overflow
    interval: 1m
    input_series:
      - series: clearwell_tank_level_meters{site="town", tank="tower"}
        values: 8.04x10 8.1x20
      - series: clearwell_tank_top_meters{site="town", tank="tower"}
        values: 8x30
    alert_rule_test:
      - {alertname: ClearwellTankOverflowing, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellTankOverflowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, tank: tower}
            exp_annotations:
              summary: "town: tower is over its top, at 8.10 m"
              runbook: docs/monitoring.md#clearwelltankoverflowing

  - name: a lost level counts only while other telemetry comes
    interval: 1m
    input_series:
      - series: clearwell_tank_level_sigma_meters{site="town", tank="tower"}
        values: 0x20 0.2x60
      - series: clearwell_telemetry_age_seconds{site="town"}
        values: 5x20 900x20 5x30
    alert_rule_test:
      - {alertname: ClearwellLevelNotMeasured, eval_time: 20m, exp_alerts: []}
      - {alertname: ClearwellLevelNotMeasured, eval_time: 40m, exp_alerts: []}
      - alertname: ClearwellLevelNotMeasured
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, site: town, tank: tower}
            exp_annotations:
              summary: "town: the level of tower is not measured"
              runbook: docs/monitoring.md#clearwelllevelnotmeasured

  - name: frames stop
    interval: 1m
    input_series:
      - series: clearwell_site_info{site="town"}
        values: 1x40
      - series: clearwell_telemetry_age_seconds{site="town"}
        values: 300x10 300+60x30
    alert_rule_test:
      - {alertname: ClearwellTelemetrySilent, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellTelemetrySilent
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: no telemetry is coming in"
              runbook: docs/monitoring.md#clearwelltelemetrysilent

  - name: no frame has ever come
    interval: 1m
    input_series:
      - series: clearwell_site_info{site="town"}
        values: 1x10
    alert_rule_test:
      - {alertname: ClearwellTelemetrySilent, eval_time: 4m, exp_alerts: []}
      - alertname: ClearwellTelemetrySilent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: no telemetry is coming in"
              runbook: docs/monitoring.md#clearwelltelemetrysilent

  - name: two tags are misspelt
    interval: 1m
    input_series:
      - series: clearwell_unknown_tags{site="town"}
        values: 0x20 2x20
    alert_rule_test:
      - {alertname: ClearwellUnknownTags, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellUnknownTags
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: info, site: town}
            exp_annotations:
              summary: "town: 2 tag(s) are not in the site file"
              runbook: docs/monitoring.md#clearwellunknowntags

  - name: the site's clock falls behind
    interval: 1m
    input_series:
      - series: clearwell_clock_lead_seconds{site="town"}
        values: 60x20 -3600x20
    alert_rule_test:
      - {alertname: ClearwellClockAdrift, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellClockAdrift
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town: its clock is 1h 0m 0s from the service's"
              runbook: docs/monitoring.md#clearwellclockadrift

  - name: a pump trips
    interval: 1m
    input_series:
      - series: clearwell_asset_failed{site="town", asset="lift"}
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: ClearwellAssetFailed, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellAssetFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: town, asset: lift}
            exp_annotations:
              summary: "town: lift has tripped or missed an order"
              runbook: docs/monitoring.md#clearwellassetfailed

  - name: an old plan counts unless a proposal waits or the site is silent
    interval: 1m
    input_series:
      - series: clearwell_plan_age_seconds{site="town"}
        values: 7000x20 9000x70
      - series: clearwell_replan_interval_seconds{site="town"}
        values: 3600x90
      - series: clearwell_proposal_waiting{site="town"}
        values: 0x20 1x20 0x50
      - series: clearwell_telemetry_age_seconds{site="town"}
        values: 5x41 900x20 5x30
    alert_rule_test:
      - {alertname: ClearwellPlanStale, eval_time: 20m, exp_alerts: []}
      - {alertname: ClearwellPlanStale, eval_time: 40m, exp_alerts: []}
      - {alertname: ClearwellPlanStale, eval_time: 60m, exp_alerts: []}
      - alertname: ClearwellPlanStale
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: no new plan is being made"
              runbook: docs/monitoring.md#clearwellplanstale

  - name: frames come, and there has never been a plan
    interval: 1m
    input_series:
      - series: clearwell_telemetry_age_seconds{site="town"}
        values: 5x20
    alert_rule_test:
      - {alertname: ClearwellPlanStale, eval_time: 9m, exp_alerts: []}
      - alertname: ClearwellPlanStale
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: no new plan is being made"
              runbook: docs/monitoring.md#clearwellplanstale

  - name: one retry is allowed for
    interval: 1m
    input_series:
      - series: clearwell_plan_status{site="town", status="fallback"}
        values: 0x10 1x5 0x5 1x20
      - series: clearwell_plan_status{site="town", status="verified"}
        values: 1x10 0x5 1x5 0x20
    alert_rule_test:
      - {alertname: ClearwellPlanFallback, eval_time: 10m, exp_alerts: []}
      - {alertname: ClearwellPlanFallback, eval_time: 16m, exp_alerts: []}
      - alertname: ClearwellPlanFallback
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town runs on an old plan, or on local control"
              runbook: docs/monitoring.md#clearwellplanfallback

  - name: standing by for an approval is no failure
    interval: 1m
    input_series:
      - series: clearwell_plan_status{site="town", status="fallback"}
        values: 1x40
      - series: clearwell_proposal_waiting{site="town"}
        values: 1x20 0x20
    alert_rule_test:
      - {alertname: ClearwellPlanFallback, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellPlanFallback
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town runs on an old plan, or on local control"
              runbook: docs/monitoring.md#clearwellplanfallback

  - name: a relaxed plan lasts
    interval: 1m
    input_series:
      - series: clearwell_plan_violations{site="town"}
        values: 0x20 3x20
    alert_rule_test:
      - {alertname: ClearwellPlanBreaksLimits, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellPlanBreaksLimits
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town: the plan breaks 3 limit(s)"
              runbook: docs/monitoring.md#clearwellplanbreakslimits

  - name: a rounding error is no shortfall, nor is a zone that wants nothing
    interval: 1m
    input_series:
      - series: clearwell_plan_shortfall_cubic_meters{site="town", zone="homes"}
        values: 1x10 200x10
      - series: clearwell_plan_demand_cubic_meters{site="town", zone="homes"}
        values: 800x20
      - series: clearwell_plan_shortfall_cubic_meters{site="town", zone="idle"}
        values: 0x20
      - series: clearwell_plan_demand_cubic_meters{site="town", zone="idle"}
        values: 0x20
    alert_rule_test:
      - {alertname: ClearwellShortfallPlanned, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellShortfallPlanned
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, zone: homes}
            exp_annotations:
              summary: "town: homes will lack 25% of its demand"
              runbook: docs/monitoring.md#clearwellshortfallplanned

  - name: the first proposal is answered in time, and the second is not
    interval: 1m
    input_series:
      - series: clearwell_proposal_waiting{site="town"}
        values: 1x10 0x10 1x20
    alert_rule_test:
      - {alertname: ClearwellProposalWaiting, eval_time: 10m, exp_alerts: []}
      - {alertname: ClearwellProposalWaiting, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellProposalWaiting
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town: a plan is waiting for approval"
              runbook: docs/monitoring.md#clearwellproposalwaiting

  - name: a pump stays worn, another is only a little worn, and a third seems worn for some hours
    interval: 5m
    input_series:
      - series: clearwell_pump_wear_ratio{site="town", pump="lift", quantity="efficiency"}
        values: 0.15x160
      - series: clearwell_pump_wear_ratio{site="town", pump="booster", quantity="flow"}
        values: 0.05x160
      - series: clearwell_pump_wear_ratio{site="town", pump="well", quantity="flow"}
        values: 0.2x60 0.02x100
    alert_rule_test:
      - {alertname: ClearwellPumpWorn, eval_time: 11h, exp_alerts: []}
      - alertname: ClearwellPumpWorn
        eval_time: 13h
        exp_alerts:
          - exp_labels: {severity: info, site: town, pump: lift, quantity: efficiency}
            exp_annotations:
              summary: "town: lift has lost 15% of its efficiency"
              runbook: docs/monitoring.md#clearwellpumpworn

  - name: a model is poor for 14 hours and then unsafe, which gives one alert for its fallback
    interval: 1m
    input_series:
      - series: clearwell_model_verdict{site="town", verdict="poor"}
        values: 1x840 0x60
      - series: clearwell_model_verdict{site="town", verdict="unsafe"}
        values: 0x840 1x60
      - series: clearwell_plan_status{site="town", status="fallback"}
        values: 0x840 1x60
    alert_rule_test:
      - {alertname: ClearwellModelPoor, eval_time: 7h, exp_alerts: []}
      - {alertname: ClearwellModelUnsafe, eval_time: 13h, exp_alerts: []}
      - {alertname: ClearwellPlanFallback, eval_time: 15h, exp_alerts: []}
      - alertname: ClearwellModelPoor
        eval_time: 13h
        exp_alerts:
          - exp_labels: {severity: warning, site: town}
            exp_annotations:
              summary: "town: the model predicts poorly, so plans keep wider margins"
              runbook: docs/monitoring.md#clearwellmodelpoor
      - alertname: ClearwellModelUnsafe
        eval_time: 15h
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: the model is too poor to plan with, so local control runs"
              runbook: docs/monitoring.md#clearwellmodelunsafe

  - name: a tank that is drained for work raises nothing until its outage is overdue
    interval: 1m
    input_series:
      - series: clearwell_tank_level_estimate_meters{site="town", tank="tower"}
        values: 0x60
      - series: clearwell_tank_level_sigma_meters{site="town", tank="tower"}
        values: 0.2x60
      - series: clearwell_tank_reserve_meters{site="town", tank="tower"}
        values: 1x60
      - series: clearwell_tank_out{site="town", tank="tower"}
        values: 1x60
      - series: clearwell_outage_overdue{site="town", kind="tank", asset="tower"}
        values: 0x30 1x30
    alert_rule_test:
      - {alertname: ClearwellTankAtReserve, eval_time: 30m, exp_alerts: []}
      - {alertname: ClearwellLevelNotMeasured, eval_time: 30m, exp_alerts: []}
      - {alertname: ClearwellOutageOverdue, eval_time: 30m, exp_alerts: []}
      - alertname: ClearwellOutageOverdue
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, site: town, kind: tank, asset: tower}
            exp_annotations:
              summary: "town: tank tower is still out, past its expected end"
              runbook: docs/monitoring.md#clearwelloutageoverdue
