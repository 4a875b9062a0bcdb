# An example: a critical alert calls the person on duty at any hour, and the rest is sent by e-mail
# in the daytime. Replace the addresses and the time zone, and check it with `amtool check-config`.
global:
  smtp_smarthost: mail.example.org:587
  smtp_from: clearwell@example.org
  smtp_auth_username: clearwell
  smtp_auth_password_file: /etc/alertmanager/smtp-password

route:
  receiver: control-room
  group_by: [site]  # one message for all that goes wrong at a site together
  group_wait: 30s
  group_interval: 5m
  routes:
    - matchers: [severity = critical]
      receiver: on-duty
      repeat_interval: 30m  # until it clears, or someone silences it in Alertmanager
    - receiver: control-room
      repeat_interval: 12h
      active_time_intervals: [daytime]

receivers:
  - name: on-duty
    # A gateway to SMS or telephone calls. `pagerduty_configs` or `telegram_configs` also fit here.
    webhook_configs:
      - url: https://pager.example.org/alerts
  - name: control-room
    email_configs:
      - to: control-room@example.org

time_intervals:
  - name: daytime
    time_intervals:
      - times: [{start_time: "07:00", end_time: "19:00"}]
        location: America/Sao_Paulo

# A cause is sent without its consequences.
inhibit_rules:
  - source_matchers: [alertname = ClearwellTelemetrySilent]
    target_matchers: ['alertname =~ "Clearwell(PlanFallback|PlanBreaksLimits|ShortfallPlanned)"']
    equal: [site]
  - source_matchers: [alertname = ClearwellHeartbeatLost]
    target_matchers: [alertname = ClearwellPlanStale]
    equal: [site]
  - source_matchers: [alertname = ClearwellShortfallPlanned]
    target_matchers: [alertname = ClearwellPlanBreaksLimits]
    equal: [site]
