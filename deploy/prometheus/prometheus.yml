# Scrapes a gateway that has `listen = "127.0.0.1:9349"` under [monitoring].
# Add each further gateway, and each policy service that runs alone, to the targets.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard know the job by this name.
  - job_name: abegate
    static_configs:
      - targets: ["127.0.0.1:9349"]
