# `make dashboards` turns this into dashboards/health.json; build.py explains the keys.
# Counters rise in the process that does the work, so they are summed. Gauges are read through max().
title: Clearwell service health
about: Whether frames come in, plans go out, and the processes keep up.
shows: 6h
many_sites: true
rows:
  Now:
    - title: Processes down
      about: Processes that answered in the last day and do not answer now.
      kind: number
      width: 4
      colours: {1: red}
      queries:
        down: sum(1 - up and on (job, instance) last_over_time(clearwell_build_info[1d]))
    - title: Not ready
      about: Processes that cannot store, or cannot reach Kafka. Their /readyz says why.
      kind: number
      width: 4
      colours: {1: red}
      queries:
        not ready: sum(clearwell_storage_failing)
    - title: Oldest heartbeat
      about: Time since a dispatcher last showed that it is alive, for the worst site.
      kind: number
      width: 4
      unit: s
      decimals: 0
      colours: {60: red}
      queries:
        age: max(clearwell_heartbeat_age_seconds{site=~"$site"})
    - title: Sites on a fallback
      about: Sites that run on an old plan, or on local control.
      kind: number
      width: 4
      colours: {1: orange}
      queries:
        sites: sum(max by (site) (clearwell_plan_status{site=~"$site", status="fallback"}))
    - title: Alerts
      about: Clearwell's alerts that are firing, for all sites and processes.
      kind: number
      width: 4
      colours: {1: red}
      queries:
        alerts: count(ALERTS{alertstate="firing", alertname=~"Clearwell.+"}) or vector(0)
    - title: Release
      about: There are two during an upgrade.
      kind: name
      width: 4
      queries:
        "{{version}}": count by (version) (clearwell_build_info)

  Telemetry:
    - title: Ingest
      about: Frames and readings taken in each second.
      width: 8
      unit: suffix:/s
      queries:
        frames: sum(rate(clearwell_frames_total{site=~"$site"}[5m]))
        readings: sum(rate(clearwell_readings_total{site=~"$site"}[5m]))
        "{{kind}} frames": sum by (kind) (rate(clearwell_old_frames_total{site=~"$site"}[5m]))
    - title: Rejected frames
      about: In the 5 minutes before each point, for all sites. /api/v1/rejected has the last 100.
      width: 8
      decimals: 0
      queries:
        "{{reason}}": sum by (reason) (increase(clearwell_rejections_total[5m]))
    - title: Age of the newest frame
      about: The ten sites whose twins are furthest behind, through silence or a backlog.
      width: 8
      unit: s
      queries:
        "{{site}}": topk(10, max by (site) (clearwell_telemetry_age_seconds{site=~"$site"}))

  Planning:
    - title: Setpoint latency
      about: From the arrival of a frame or a command to its stored setpoints, for all sites, over an hour.
      width: 8
      unit: s
      queries:
        median: |
          histogram_quantile(0.5, sum by (le) (rate(clearwell_setpoint_latency_seconds_bucket[1h])))
        95th percentile: |
          histogram_quantile(0.95, sum by (le) (rate(clearwell_setpoint_latency_seconds_bucket[1h])))
    - title: Solve time
      about: From deciding to plan until the plan is stored, over an hour.
      width: 8
      unit: s
      queries:
        median: |
          histogram_quantile(0.5, sum by (le) (rate(clearwell_solve_seconds_bucket{site=~"$site"}[1h])))
        95th percentile: |
          histogram_quantile(0.95, sum by (le) (rate(clearwell_solve_seconds_bucket{site=~"$site"}[1h])))
    - title: Gap to the optimum
      about: The ten widest of the last proven gaps. Schedules for .inp files have none.
      width: 8
      unit: percentunit
      queries:
        "{{site}}": topk(10, max by (site) (clearwell_solve_gap_ratio{site=~"$site"}))
    - title: Plans
      about: Plans in the hour before each point, and faults in which not even a fallback was stored.
      width: 8
      decimals: 0
      queries:
        "{{status}}": sum by (status) (increase(clearwell_plans_total{site=~"$site"}[1h]))
        faults: sum(increase(clearwell_dispatch_faults_total{site=~"$site"}[1h]))
    - title: Lag
      about: How long the twin took to store its last frames, and how long a site has waited for a plan.
      width: 8
      unit: s
      queries:
        "{{role}}": max by (role) (clearwell_lag_seconds)
    - title: Unread messages
      about: The backlog on Kafka. Without Kafka it is 0.
      width: 8
      decimals: 0
      queries:
        "{{role}}": sum by (role) (clearwell_lag_messages)

  Processes:
    - title: CPU
      about: 100 % is one core.
      width: 6
      unit: percentunit
      queries:
        "{{instance}} {{process}}": rate(clearwell_process_cpu_seconds_total[5m])
    - title: Memory
      about: Resident memory.
      width: 6
      unit: bytes
      queries:
        "{{instance}} {{process}}": clearwell_process_resident_memory_bytes
    - title: Refused requests
      about: In the 5 minutes before each point. 401 and 403 are tokens, 429 is the rate limit.
      width: 6
      decimals: 0
      queries:
        "{{code}}": sum by (code) (increase(clearwell_refused_requests_total[5m]))
    - title: Scrape time
      about: How long each process takes to give its metrics.
      width: 6
      unit: s
      queries:
        "{{instance}}": scrape_duration_seconds and on (job, instance) clearwell_build_info
