global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs: [{targets: ["alertmanager:9093"]}]

# The rules and dashboards know the jobs by these names. DNS finds every replica of a scaled service.
scrape_configs:
  - job_name: kneecast-ingestor
    dns_sd_configs: [{names: [ingestor], type: A, port: 9400}]
  - job_name: kneecast-trainer
    dns_sd_configs: [{names: [trainer], type: A, port: 9400}]
  - job_name: kneecast-forecaster
    dns_sd_configs: [{names: [forecaster], type: A, port: 9400}]
  - job_name: kneecast-web
    dns_sd_configs: [{names: [web], type: A, port: 8000}]
