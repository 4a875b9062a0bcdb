# What whoever runs the service should know.
groups:
  - name: clearwell-service
    rules:
      - alert: ClearwellDown
        expr: up{job=~"clearwell.*"} == 0 or absent(up{job="clearwell"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.instance "Clearwell" }} cannot be scraped'
          runbook: docs/monitoring.md#clearwelldown

      - alert: ClearwellNotReady
        expr: clearwell_storage_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          runbook: docs/monitoring.md#clearwellnotready

      - alert: ClearwellHeartbeatLost
        expr: max by (site) (clearwell_heartbeat_alive) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the dispatcher's heartbeat has stopped"
          runbook: docs/monitoring.md#clearwellheartbeatlost

      - alert: ClearwellDispatchFailing
        expr: sum by (site) (increase(clearwell_dispatch_faults_total[5m])) > 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the dispatcher cannot store a plan"
          runbook: docs/monitoring.md#clearwelldispatchfailing

      - alert: ClearwellSolverRestarting
        expr: increase(clearwell_worker_starts_total[30m]) > 3
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps replacing its solver process"
          runbook: docs/monitoring.md#clearwellsolverrestarting

      - alert: ClearwellSetpointsSlow
        expr: |
          histogram_quantile(0.9, sum by (le) (rate(clearwell_setpoint_latency_seconds_bucket[30m])))
          > 120
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One event in ten waits over 2 minutes for its setpoints
          runbook: docs/monitoring.md#clearwellsetpointsslow

      - alert: ClearwellBacklog
        expr: sum by (role) (clearwell_lag_messages) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} role is {{ $value }} messages behind"
          runbook: docs/monitoring.md#clearwellbacklog

      - alert: ClearwellFramesRejected
        expr: sum by (reason) (rate(clearwell_rejections_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Frames keep being rejected: {{ $labels.reason }}"
          runbook: docs/monitoring.md#clearwellframesrejected

      - alert: ClearwellRequestsRefused
        expr: |
          sum by (code) (increase(clearwell_refused_requests_total{code=~"401|403|413|429|500"}[5m]))
          > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests keep being refused with {{ $labels.code }}"
          runbook: docs/monitoring.md#clearwellrequestsrefused
