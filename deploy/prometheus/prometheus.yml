global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: kalmand
    static_configs:
      - targets: ["daemon:7704"]
