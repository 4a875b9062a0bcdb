# promtool test rules gateways.yaml
# Series have a value each minute. "1x10" is 1, and then 1 ten times more.
rule_files: [../rules/gateways.yaml]
tests:
  - name: a quick reconnection is allowed for
    interval: 1m
    input_series:
      - series: clearwell_gateway_connected{site="town", protocol="opcua", to="plant"}
        values: 1x5 0 1x5 0x10
      - series: clearwell_gateway_connected{site="town", protocol="opcua", to="service"}
        values: 1x25
    alert_rule_test:
      - {alertname: ClearwellGatewayDisconnected, eval_time: 5m, exp_alerts: []}
      - {alertname: ClearwellGatewayDisconnected, eval_time: 7m, exp_alerts: []}
      - alertname: ClearwellGatewayDisconnected
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, protocol: opcua, to: plant}
            exp_annotations:
              summary: "town: the opcua gateway has lost the plant"
              runbook: docs/monitoring.md#clearwellgatewaydisconnected

  - name: a bad tag is not a refused write
    interval: 1m
    input_series:
      - series: clearwell_gateway_faults{site="town", protocol="opcua", kind="tag"}
        values: 1x20
      - series: clearwell_gateway_faults{site="town", protocol="opcua", kind="write"}
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: ClearwellGatewayCannotWrite, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellGatewayCannotWrite
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, site: town, protocol: opcua}
            exp_annotations:
              summary: "town: the plant does not take the opcua gateway's setpoints"
              runbook: docs/monitoring.md#clearwellgatewaycannotwrite

  - name: only an overflow counts
    interval: 1m
    input_series:
      - series: clearwell_gateway_dropped_readings_total{site="town", protocol="opcua", reason="retained"}
        values: 0+5x20
      - series: clearwell_gateway_dropped_readings_total{site="town", protocol="opcua", reason="overflow"}
        values: 0x10 0+100x10
    alert_rule_test:
      - {alertname: ClearwellGatewayLosingReadings, eval_time: 10m, exp_alerts: []}
      - alertname: ClearwellGatewayLosingReadings
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: town, protocol: opcua}
            exp_annotations:
              summary: "town: the opcua gateway's buffer is full"
              runbook: docs/monitoring.md#clearwellgatewaylosingreadings
