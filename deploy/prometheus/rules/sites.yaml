# What the control room should know. Several processes may report one site, hence max by (site).
groups:
  - name: clearwell-sites
    rules:
      - alert: ClearwellTankAtReserve
        # A tank that is out of service may be drained, and its sensor removed.
        expr: |
          (
            max by (site, tank) (clearwell_tank_level_estimate_meters)
            or max by (site, tank) (clearwell_tank_level_meters)
          ) <= max by (site, tank) (clearwell_tank_reserve_meters)
          unless on (site, tank) clearwell_tank_out
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }}: {{ $labels.tank }} is down to its reserve, at {{ printf "%.2f" $value }} m'
          runbook: docs/monitoring.md#clearwelltankatreserve

      - alert: ClearwellTankOverflowing
        # A full tank ripples by a few centimetres.
        expr: |
          max by (site, tank) (clearwell_tank_level_meters)
          > max by (site, tank) (clearwell_tank_top_meters) + 0.05
          unless on (site, tank) clearwell_tank_out
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.site }}: {{ $labels.tank }} is over its top, at {{ printf "%.2f" $value }} m'
          runbook: docs/monitoring.md#clearwelltankoverflowing

      - alert: ClearwellLevelNotMeasured
        expr: |
          max by (site, tank) (clearwell_tank_level_sigma_meters) > 0
          unless on (site, tank) clearwell_tank_out
          unless on (site) min by (site) (clearwell_telemetry_age_seconds) > 600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the level of {{ $labels.tank }} is not measured"
          runbook: docs/monitoring.md#clearwelllevelnotmeasured

      - alert: ClearwellTelemetrySilent
        expr: |
          min by (site) (clearwell_telemetry_age_seconds) > 600
          or (max by (site) (clearwell_site_info) unless on (site) clearwell_telemetry_age_seconds)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: no telemetry is coming in"
          runbook: docs/monitoring.md#clearwelltelemetrysilent

      - alert: ClearwellUnknownTags
        expr: max by (site) (clearwell_unknown_tags) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: {{ $value }} tag(s) are not in the site file"
          runbook: docs/monitoring.md#clearwellunknowntags

      - alert: ClearwellClockAdrift
        expr: max by (site) (abs(clearwell_clock_lead_seconds)) > 120
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: its clock is {{ $value | humanizeDuration }} from the service's"
          runbook: docs/monitoring.md#clearwellclockadrift

      - alert: ClearwellAssetFailed
        expr: max by (site, asset) (clearwell_asset_failed) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.asset }} has tripped or missed an order"
          runbook: docs/monitoring.md#clearwellassetfailed

      - alert: ClearwellOutageOverdue
        expr: max by (site, kind, asset) (clearwell_outage_overdue) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.kind }} {{ $labels.asset }} is still out, past its expected end"
          runbook: docs/monitoring.md#clearwelloutageoverdue

      - alert: ClearwellPumpWorn
        # The learnt wear takes some hours to settle.
        expr: max by (site, pump, quantity) (clearwell_pump_wear_ratio) > 0.1
        for: 12h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.pump }} has lost {{ $value | humanizePercentage }} of its {{ $labels.quantity }}"
          runbook: docs/monitoring.md#clearwellpumpworn

      - alert: ClearwellModelPoor
        # One poor test may be due to a burst or a fire.
        expr: max by (site) (clearwell_model_verdict{verdict="poor"}) == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the model predicts poorly, so plans keep wider margins"
          runbook: docs/monitoring.md#clearwellmodelpoor

      - alert: ClearwellModelUnsafe
        expr: max by (site) (clearwell_model_verdict{verdict="unsafe"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the model is too poor to plan with, so local control runs"
          runbook: docs/monitoring.md#clearwellmodelunsafe

      - alert: ClearwellPlanStale
        # Silence and a waiting proposal also age a plan, and have alerts of their own.
        expr: |
          (
            min by (site) (clearwell_plan_age_seconds)
            > 2 * max by (site) (clearwell_replan_interval_seconds)
            or (max by (site) (clearwell_telemetry_age_seconds) unless on (site) clearwell_plan_age_seconds)
          )
          unless on (site) min by (site) (clearwell_telemetry_age_seconds) > 600
          unless on (site) clearwell_proposal_waiting == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: no new plan is being made"
          runbook: docs/monitoring.md#clearwellplanstale

      - alert: ClearwellPlanFallback
        expr: |
          max by (site) (clearwell_plan_status{status="fallback"}) == 1
          unless on (site) clearwell_model_verdict{verdict="unsafe"} == 1
          unless on (site) clearwell_proposal_waiting == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} runs on an old plan, or on local control"
          runbook: docs/monitoring.md#clearwellplanfallback

      - alert: ClearwellPlanBreaksLimits
        expr: max by (site) (clearwell_plan_violations) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the plan breaks {{ $value }} limit(s)"
          runbook: docs/monitoring.md#clearwellplanbreakslimits

      - alert: ClearwellShortfallPlanned
        expr: |
          max by (site, zone) (clearwell_plan_shortfall_cubic_meters)
          / max by (site, zone) (clearwell_plan_demand_cubic_meters) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: {{ $labels.zone }} will lack {{ $value | humanizePercentage }} of its demand"
          runbook: docs/monitoring.md#clearwellshortfallplanned

      - alert: ClearwellProposalWaiting
        expr: max by (site) (clearwell_proposal_waiting) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: a plan is waiting for approval"
          runbook: docs/monitoring.md#clearwellproposalwaiting
