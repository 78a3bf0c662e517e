# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a knee is one ticket however many forecasters report it, and outlasts a restart
    interval: 1m
    input_series:
      - series: 'kneecast_days_to_knee{instance="a", cohort="lfp", cell_id="c1", state="knee_imminent", simulated="false"}'
        values: 2.5x5 stale
      - series: 'kneecast_days_to_knee{instance="b", cohort="lfp", cell_id="c1", state="knee_imminent", simulated="false"}'
        values: 2.5x5 stale
      - series: 'kneecast_days_to_knee{cohort="lfp", cell_id="c2", state="knee_passed", simulated="false"}'
        values: -1x30
      - series: 'kneecast_days_to_knee{cohort="lfp", pack_id="p", cell_id="c3", state="knee_passed", simulated="false"}'
        values: 9x30
    alert_rule_test:
      - alertname: KneeImminent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp, cell_id: c1, simulated: "false"}
            exp_annotations: {summary: "The knee of cell c1 is expected in 2.5 days"}
      - {alertname: KneeImminent, eval_time: 20m, exp_alerts: []}
      - alertname: KneePassed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp, cell_id: c2, simulated: "false"}
            exp_annotations: {summary: "Cell c2 is past its knee"}

  - name: cells beyond the cap are not passed over, even if their cohort has none listed
    interval: 1m
    input_series:
      - series: 'kneecast_tickets{instance="a", cohort="lfp", of="cell", cause="knee_imminent"}'
        values: 3x30
      - series: 'kneecast_tickets{instance="b", cohort="lfp", of="cell", cause="knee_imminent"}'
        values: 3x30
      - series: 'kneecast_tickets{cohort="nmc", of="cell", cause="knee_passed"}'
        values: 1x30
      - series: 'kneecast_days_to_knee{cohort="nmc", cell_id="c1", state="knee_passed"}'
        values: -1x30
    alert_rule_test:
      - alertname: MoreCellsAtRisk
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp}
            exp_annotations: {summary: "3 more cells of lfp are at risk than have an alert of their own"}

  - name: a pack has one ticket, even while its reasons change, and that outlasts a restart
    interval: 1m
    input_series:
      - series: 'kneecast_pack_ticket{instance="a", cohort="lfp", pack_id="p", cell_id="p-2", cause="knee_passed", reasons="past its knee", simulated="false"}'
        values: 1x3 stale
      - series: 'kneecast_pack_ticket{instance="b", cohort="lfp", pack_id="p", cell_id="p-2", cause="knee_passed", reasons="past its knee", simulated="false"}'
        values: 1x3 stale
      - series: 'kneecast_pack_ticket{instance="a", cohort="lfp", pack_id="p", cell_id="p-7", cause="self_discharge", reasons="a leak; past its knee", simulated="false"}'
        values: _x4 1x2 stale
    alert_rule_test:
      - alertname: PackNeedsWorkshop
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp, pack_id: p, cell_id: p-2, cause: knee_passed, reasons: past its knee, simulated: "false"}
            exp_annotations: {summary: "Pack p: past its knee"}
      - &with_the_leak
        alertname: PackNeedsWorkshop
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp, pack_id: p, cell_id: p-7, cause: self_discharge, reasons: "a leak; past its knee", simulated: "false"}
            exp_annotations: {summary: "Pack p: a leak; past its knee"}
      - {<<: *with_the_leak, eval_time: 14m}
      - {alertname: PackNeedsWorkshop, eval_time: 20m, exp_alerts: []}

  - name: packs beyond the cap are counted
    interval: 1m
    input_series:
      - series: 'kneecast_pack_ticket{cohort="lfp", pack_id="p", cell_id="p-2", cause="imbalance"}'
        values: 1x30
      - series: 'kneecast_tickets{cohort="lfp", of="pack", cause="imbalance"}'
        values: 1x30
      - series: 'kneecast_tickets{cohort="nmc", of="pack", cause="imbalance"}'
        values: 2x30
      - series: 'kneecast_tickets{cohort="nmc", of="pack", cause="end_of_life"}'
        values: 1x30
    alert_rule_test:
      - alertname: MorePacksNeedWorkshop
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: nmc}
            exp_annotations: {summary: "3 more packs of nmc need the workshop than have a ticket of their own"}
      - {alertname: CellsAtEndOfLife, eval_time: 6m, exp_alerts: []}

  - name: worn-out and silent cells, and a cohort without a model
    interval: 1m
    input_series:
      - series: 'kneecast_tickets{cohort="lfp", of="cell", cause="end_of_life"}'
        values: 0x5 2x90
      - series: 'kneecast_cells{cohort="lfp", state="end_of_life"}'
        values: 0x5 2x90
      - series: 'kneecast_cells{cohort="nmc", state="healthy"}'
        values: 5x90
      - series: 'kneecast_stale_cells{cohort="lfp"}'
        values: 4x90
      - series: 'kneecast_model_age_seconds{cohort="lfp"}'
        values: 0+60x90
    alert_rule_test:
      - {alertname: CellsAtEndOfLife, eval_time: 3m, exp_alerts: []}
      - alertname: CellsAtEndOfLife
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp}
            exp_annotations: {summary: "2 cells of lfp are in service past their end of life"}
      - {alertname: CellsSilent, eval_time: 20m, exp_alerts: []}
      - alertname: CellsSilent
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: lfp}
            exp_annotations: {summary: "4 cells of lfp have stopped reporting"}
      - alertname: NoModel
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: ticket, cohort: nmc}
            exp_annotations: {summary: "Cohort nmc has no model, so its knees cannot be foreseen"}

  - name: one connected worker is enough; none is a page, unless it is the trainer
    interval: 1m
    input_series:
      - series: 'kneecast_ready{instance="a", service="ingestor"}'
        values: 0x60
      - series: 'kneecast_ready{instance="b", service="ingestor"}'
        values: 1x60
      - series: 'kneecast_ready{service="forecaster"}'
        values: 1x10 stale
      - series: 'kneecast_ready{service="trainer"}'
        values: 1x10 0x50
    alert_rule_test:
      - {alertname: PipelineDown, eval_time: 14m, exp_alerts: []}
      - alertname: PipelineDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: page, service: forecaster}
            exp_annotations: {summary: "No forecaster is running and connected"}
      - {alertname: TrainerDown, eval_time: 35m, exp_alerts: []}
      - alertname: TrainerDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "No trainer is running and connected"}

  - name: waiting work is a page only where nothing moves
    interval: 1m
    input_series:
      - series: 'kneecast_consumer_lag_messages{instance="stuck"}'
        values: 70x30
      - series: 'kneecast_messages_total{instance="stuck"}'
        values: 5x30
      - series: 'kneecast_consumer_lag_messages{instance="busy"}'
        values: 70x30
      - series: 'kneecast_messages_total{instance="busy"}'
        values: 0+600x30
      - series: 'kneecast_forecast_backlog_cells{cohort="lfp"}'
        values: 8x30
      - series: 'kneecast_forecasts_total'
        values: 0+10x10 100x20
      - series: 'kneecast_checkpoint_age_seconds{instance="stuck"}'
        values: 0+60x30
      - series: 'kneecast_outbox_messages{kind="alert"}'
        values: 1 0 2x28
    alert_rule_test:
      - alertname: IngestionStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: page, instance: stuck}
            exp_annotations: {summary: "Ingestor stuck reads nothing while 70 messages wait"}
      - {alertname: ForecastsStalled, eval_time: 12m, exp_alerts: []}
      - alertname: ForecastsStalled
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No forecasts are being made while 8 cells wait"}
      - {alertname: CheckpointsStalled, eval_time: 10m, exp_alerts: []}
      - alertname: CheckpointsStalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: page, instance: stuck}
            exp_annotations: {summary: "Ingestor stuck has saved no checkpoint for 15m 0s"}
      - {alertname: AlertsUnpublished, eval_time: 11m, exp_alerts: []}
      - alertname: AlertsUnpublished
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "2 alerts have not reached Kafka"}

  - name: telemetry that flowed and stopped is a page
    interval: 1m
    input_series:
      - series: 'kneecast_samples_total'
        values: 0+100x10 1000x60
    alert_rule_test:
      - {alertname: TelemetryStopped, eval_time: 30m, exp_alerts: []}
      - alertname: TelemetryStopped
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No usable telemetry has arrived for half an hour"}

  - name: telemetry that never flowed is not
    interval: 1m
    input_series:
      - series: 'kneecast_samples_total'
        values: 0x70
    alert_rule_test:
      - {alertname: TelemetryStopped, eval_time: 50m, exp_alerts: []}

  - name: lag is judged by how long it takes to read
    interval: 1m
    input_series:
      - series: 'kneecast_consumer_lag_messages'
        values: 100x40 12000x60
      - series: 'kneecast_messages_total'
        values: 0+600x101
    alert_rule_test:
      - {alertname: IngestionBehind, eval_time: 40m, exp_alerts: []}
      - alertname: IngestionBehind
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The ingestors are 20m 0s of work behind"}

  - name: one bad message is no ticket; a steady flow of them is
    interval: 1m
    input_series:
      - series: 'kneecast_rejected_total{reason="once"}'
        values: 0 1x60
      - series: 'kneecast_rejected_total{reason="future_time"}'
        values: 0+1x60
    alert_rule_test:
      - alertname: DataRejected
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: ticket, reason: future_time}
            exp_annotations: {summary: "Data keeps going to the dead-letter topic as future_time"}

  - name: sources
    interval: 1m
    input_series:
      - series: 'kneecast_source_trouble{source="barn",trouble="unmatched"}'
        values: 1x2 0x30
      - series: 'kneecast_source_trouble{source="barn",trouble="spread"}'
        values: 0x4 1x30
      - series: 'kneecast_mqtt_source{service="mqtt barn"}'
        values: 1x30
      - series: 'kneecast_ready{service="mqtt barn"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: SourceNotRead, eval_time: 16m, exp_alerts: []}
      - alertname: SourceNotRead
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: page, source: barn, trouble: spread}
            exp_annotations: {summary: "The messages of barn are spread: see `kneecast status`"}
      - {alertname: MqttReaderDown, eval_time: 14m, exp_alerts: []}
      - alertname: MqttReaderDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: page, service: mqtt barn}
            exp_annotations: {summary: "The reader mqtt barn is not running and connected"}

  - name: losses and failures counted before the first scrape
    interval: 1m
    input_series:
      - series: 'kneecast_expired_messages_total{instance="back after a long outage"}'
        values: 0x10 _x120 25x100
      - series: 'kneecast_expired_messages_total{instance="new"}'
        values: _x300 7x100
      - series: 'kneecast_trainings_total{outcome="failed"}'
        values: _x10 1x10
      - series: 'kneecast_forecast_failures_total'
        values: _x10 1x100
    alert_rule_test:
      - {alertname: MessagesExpired, eval_time: 129m, exp_alerts: []}
      - alertname: MessagesExpired
        eval_time: 135m
        exp_alerts: &expired
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Kafka deleted messages before they were read"}
      - {alertname: MessagesExpired, eval_time: 200m, exp_alerts: []}
      - {alertname: MessagesExpired, eval_time: 305m, exp_alerts: *expired}
      - {alertname: MessagesExpired, eval_time: 370m, exp_alerts: []}
      - alertname: TrainingFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "A refit failed; the active model is still in use"}
      - alertname: ForecastsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The model raised an error for some cells"}
      - {alertname: ForecastsFailing, eval_time: 80m, exp_alerts: []}

  - name: two stores in one group
    interval: 1m
    input_series:
      - series: 'kneecast_foreign_partitions{service="ingestor"}'
        values: 9 0x8 9x10
    alert_rule_test:
      - {alertname: GroupShared, eval_time: 9m, exp_alerts: []}
      - alertname: GroupShared
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Ingestors of another store share the consumer group, and take 9 partitions"}

  - name: losses and failures
    interval: 1m
    input_series:
      - series: 'kneecast_expired_messages_total'
        values: 0x10 5x10
      - series: 'kneecast_lost_seconds_total'
        values: 0 60x9 9000x10
      - series: 'kneecast_trainings_total{outcome="failed"}'
        values: 0x10 1x10
      - series: 'kneecast_trainings_total{outcome="kept"}'
        values: 0+1x20
      - series: 'kneecast_forecast_failures_total'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: MessagesExpired, eval_time: 9m, exp_alerts: []}
      - alertname: MessagesExpired
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Kafka deleted messages before they were read"}
      - {alertname: TelemetryLost, eval_time: 9m, exp_alerts: []}
      - alertname: TelemetryLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "More than an hour of telemetry arrived but is in no window"}
      - {alertname: TrainingFailed, eval_time: 9m, exp_alerts: []}
      - alertname: TrainingFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "A refit failed; the active model is still in use"}
      - {alertname: ForecastsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: ForecastsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: ticket}
            exp_annotations: {summary: "The model raised an error for some cells"}
