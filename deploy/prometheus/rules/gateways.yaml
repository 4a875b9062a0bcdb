# For gateways that are run with --port, and scraped.
groups:
  - name: clearwell-gateways
    rules:
      - alert: ClearwellGatewayDisconnected
        expr: max by (site, protocol, to) (clearwell_gateway_connected) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the {{ $labels.protocol }} gateway has lost the {{ $labels.to }}"
          runbook: docs/monitoring.md#clearwellgatewaydisconnected

      - alert: ClearwellGatewayCannotWrite
        expr: max by (site, protocol) (clearwell_gateway_faults{kind="write"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }}: the plant does not take the {{ $labels.protocol }} gateway's setpoints"
          runbook: docs/monitoring.md#clearwellgatewaycannotwrite

      - alert: ClearwellGatewayLosingReadings
        expr: |
          sum by (site, protocol) (increase(clearwell_gateway_dropped_readings_total{reason="overflow"}[10m]))
          > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }}: the {{ $labels.protocol }} gateway's buffer is full"
          runbook: docs/monitoring.md#clearwellgatewaylosingreadings
