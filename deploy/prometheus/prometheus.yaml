# For compose.yaml. docs/monitoring.md says what to keep of it in a Prometheus of your own.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - /etc/prometheus/rules/*.yaml

scrape_configs:
  - job_name: clearwell
    authorization:
      credentials_file: /secrets/prometheus/token
    static_configs:
      - targets: ["api:8080", "twin:8080", "dispatch:8080"]
