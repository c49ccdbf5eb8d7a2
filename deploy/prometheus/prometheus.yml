global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard expect this job name. Outside compose, use 127.0.0.1:9780.
  - job_name: bms
    static_configs:
      - targets: ["bms:9780"]
