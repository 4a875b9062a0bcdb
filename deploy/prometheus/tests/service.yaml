# promtool test rules service.yaml
# Series have a value each minute. "1x10" is 1, and then 1 ten times more.
rule_files: [../rules/service.yaml]
tests:
  - name: a restart is allowed for
    interval: 1m
    input_series:
      - series: up{job="clearwell", instance="api"}
        values: 1x5 0 1x5 0x10
      - series: up{job="other", instance="printer"}
        values: 0x25
    alert_rule_test:
      - {alertname: ClearwellDown, eval_time: 5m, exp_alerts: []}
      - {alertname: ClearwellDown, eval_time: 7m, exp_alerts: []}
      - alertname: ClearwellDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: clearwell, instance: api}
            exp_annotations:
              summary: "api cannot be scraped"
              runbook: docs/monitoring.md#clearwelldown

  - name: the job is missing from the configuration
    interval: 1m
    input_series:
      - series: up{job="other"}
        values: 1x10
    alert_rule_test:
      - {alertname: ClearwellDown, eval_time: 1m, exp_alerts: []}
      - alertname: ClearwellDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: clearwell}
            exp_annotations:
              summary: "Clearwell cannot be scraped"
              runbook: docs/monitoring.md#clearwelldown

  - name: a rebalance is allowed for
    interval: 1m
    input_series:
      - series: clearwell_storage_failing{instance="dispatch"}
        values: 0x5 1 0x5 1x10
    alert_rule_test:
      - {alertname: ClearwellNotReady, eval_time: 5m, exp_alerts: []}
      - {alertname: ClearwellNotReady, eval_time: 7m, exp_alerts: []}
      - alertname: ClearwellNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: dispatch}
            exp_annotations:
              summary: "dispatch is not ready"
              runbook: docs/monitoring.md#clearwellnotready

  - name: one API that still hears it is enough
    interval: 1m
    input_series:
      - series: clearwell_heartbeat_alive{site="town", instance="one"}
        values: 1x5 0x15
      - series: clearwell_heartbeat_alive{site="town", instance="two"}
        values: 1x10 0x10
    alert_rule_test:
      - {alertname: ClearwellHeartbeatLost, eval_time: 5m, exp_alerts: []}
      - {alertname: ClearwellHeartbeatLost, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellHeartbeatLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: the dispatcher's heartbeat has stopped"
              runbook: docs/monitoring.md#clearwellheartbeatlost

  - name: one fault passes, and a fault at every turn does not
    interval: 1m
    input_series:
      - series: clearwell_dispatch_faults_total{site="town"}
        values: 0x5 1x10 1+12x10
    alert_rule_test:
      - {alertname: ClearwellDispatchFailing, eval_time: 8m, exp_alerts: []}
      - alertname: ClearwellDispatchFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, site: town}
            exp_annotations:
              summary: "town: the dispatcher cannot store a plan"
              runbook: docs/monitoring.md#clearwelldispatchfailing

  - name: a start now and then is usual
    interval: 1m
    input_series:
      - series: clearwell_worker_starts_total{instance="dispatch"}
        values: 1x10 2x10 3x10 3+1x20
    alert_rule_test:
      - {alertname: ClearwellSolverRestarting, eval_time: 30m, exp_alerts: []}
      - alertname: ClearwellSolverRestarting
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: dispatch}
            exp_annotations:
              summary: "dispatch keeps replacing its solver process"
              runbook: docs/monitoring.md#clearwellsolverrestarting

  - name: answers take a minute, and then four
    interval: 1m
    input_series:
      - series: clearwell_setpoint_latency_seconds_bucket{le="60.0"}
        values: 0+1x30 30x40
      - series: clearwell_setpoint_latency_seconds_bucket{le="120.0"}
        values: 0+1x30 30x40
      - series: clearwell_setpoint_latency_seconds_bucket{le="300.0"}
        values: 0+1x70
      - series: clearwell_setpoint_latency_seconds_bucket{le="+Inf"}
        values: 0+1x70
    alert_rule_test:
      - {alertname: ClearwellSetpointsSlow, eval_time: 30m, exp_alerts: []}
      - alertname: ClearwellSetpointsSlow
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "One event in ten waits over 2 minutes for its setpoints"
              runbook: docs/monitoring.md#clearwellsetpointsslow

  - name: the workers of a role are added up
    interval: 1m
    input_series:
      - series: clearwell_lag_messages{role="twin", instance="one"}
        values: 600x30
      - series: clearwell_lag_messages{role="twin", instance="two"}
        values: 0x15 600x15
    alert_rule_test:
      - {alertname: ClearwellBacklog, eval_time: 15m, exp_alerts: []}
      - alertname: ClearwellBacklog
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, role: twin}
            exp_annotations:
              summary: "The twin role is 1200 messages behind"
              runbook: docs/monitoring.md#clearwellbacklog

  - name: one bad frame passes, and one every five minutes does not
    interval: 1m
    input_series:
      - series: clearwell_rejections_total{reason="time"}
        values: 0x5 1x24 2x4 3x4 4x4 5x4 6x4
    alert_rule_test:
      - {alertname: ClearwellFramesRejected, eval_time: 12m, exp_alerts: []}
      - {alertname: ClearwellFramesRejected, eval_time: 22m, exp_alerts: []}
      - alertname: ClearwellFramesRejected
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, reason: time}
            exp_annotations:
              summary: "Frames keep being rejected: time"
              runbook: docs/monitoring.md#clearwellframesrejected

  - name: asking for a plan that is not there is no fault
    interval: 1m
    input_series:
      - series: clearwell_refused_requests_total{code="404"}
        values: 0+60x40
      - series: clearwell_refused_requests_total{code="401"}
        values: 0+1x20 20+60x20
    alert_rule_test:
      - {alertname: ClearwellRequestsRefused, eval_time: 20m, exp_alerts: []}
      - alertname: ClearwellRequestsRefused
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, code: 401}
            exp_annotations:
              summary: "Requests keep being refused with 401"
              runbook: docs/monitoring.md#clearwellrequestsrefused
