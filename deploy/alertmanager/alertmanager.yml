# A knee is days away, so it is a ticket. A stalled pipeline hides every knee, so it is a page.
route:
  receiver: tickets
  group_by: [alertname, cohort, pack_id]
  group_wait: 10s
  group_interval: 30m
  repeat_interval: 24h
  routes:
    - receiver: pages
      matchers: ['severity="page"']
      group_by: [alertname]
      group_interval: 5m
      repeat_interval: 1h

inhibit_rules:
  - source_matchers: ['alertname="KneePassed"']
    target_matchers: ['alertname="KneeImminent"']
    equal: [cell_id]
  - source_matchers: ['alertname="PipelineDown"']
    target_matchers: ['alertname=~"(Ingestion|Checkpoints|Forecasts)Stalled|AlertsUnpublished|TelemetryStopped"']

# Until you name a destination, alerts show only on Alertmanager's own page.
receivers:
  - name: tickets
    # webhook_configs: [{url: "https://hooks.example.com/tickets"}]
  - name: pages
    # webhook_configs: [{url: "https://hooks.example.com/pages"}]
