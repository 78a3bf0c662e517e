# Each alert has an entry in docs/operating.md and a test in rules.test.yml.
# Every forecaster reports the whole fleet, so fleet gauges are joined with max, never summed across workers.
groups:
  # Kneecast has already applied hysteresis, so these need no `for`. They look back ten minutes so that restarting
  # the forecaster does not close and reopen every ticket. An alert that is acknowledged raises none of them.
  - name: kneecast-fleet
    rules:
      - alert: PackNeedsWorkshop
        # When a pack's reasons change, its newest series takes the place of the others at once.
        expr: >-
          topk by (pack_id) (1, max by (cohort, pack_id, cell_id, cause, reasons, simulated)
          (max_over_time(timestamp(kneecast_pack_ticket)[10m:10s])))
        labels: {severity: ticket}
        annotations:
          summary: "Pack {{ $labels.pack_id }}: {{ $labels.reasons }}"
      - alert: MorePacksNeedWorkshop
        expr: >-
          sum by (cohort) (max by (cohort, cause) (kneecast_tickets{of="pack"}))
          - (
            count by (cohort) (max by (cohort, pack_id) (kneecast_pack_ticket))
            or 0 * max by (cohort) (kneecast_tickets)
          ) > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $value }} more packs of {{ $labels.cohort }} need the workshop than have a ticket of their own"
      - alert: KneeImminent
        expr: >-
          min by (cohort, cell_id, simulated)
          (last_over_time(kneecast_days_to_knee{state="knee_imminent", pack_id=""}[10m]))
        labels: {severity: ticket}
        annotations:
          summary: 'The knee of cell {{ $labels.cell_id }} is expected in {{ printf "%.1f" $value }} days'
      - alert: KneePassed
        expr: >-
          min by (cohort, cell_id, simulated)
          (last_over_time(kneecast_days_to_knee{state="knee_passed", pack_id=""}[10m]))
        labels: {severity: ticket}
        annotations:
          summary: "Cell {{ $labels.cell_id }} is past its knee"
      - alert: MoreCellsAtRisk
        expr: >-
          sum by (cohort) (max by (cohort, cause) (kneecast_tickets{of="cell", cause=~"knee_imminent|knee_passed"}))
          - (
            count by (cohort) (max by (cohort, cell_id) (kneecast_days_to_knee{pack_id=""}))
            or 0 * max by (cohort) (kneecast_tickets)
          ) > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $value }} more cells of {{ $labels.cohort }} are at risk than have an alert of their own"
      - alert: CellsAtEndOfLife
        expr: max by (cohort) (last_over_time(kneecast_tickets{of="cell", cause="end_of_life"}[10m])) > 0
        labels: {severity: ticket}
        annotations:
          summary: "{{ $value }} cells of {{ $labels.cohort }} are in service past their end of life"
      - alert: CellsSilent
        expr: max by (cohort) (kneecast_stale_cells) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $value }} cells of {{ $labels.cohort }} have stopped reporting"

  - name: kneecast-stalls
    rules:
      - alert: PipelineDown
        expr: >-
          label_replace(absent(kneecast_ready{service="ingestor"} == 1), "service", "ingestor", "", "")
          or label_replace(absent(kneecast_ready{service="forecaster"} == 1), "service", "forecaster", "", "")
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "No {{ $labels.service }} is running and connected"
      - alert: IngestionStalled
        expr: >-
          sum by (instance) (kneecast_consumer_lag_messages) > 0
          unless sum by (instance) (rate(kneecast_messages_total[5m])) > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "Ingestor {{ $labels.instance }} reads nothing while {{ $value }} messages wait"
      - alert: CheckpointsStalled
        expr: max by (instance) (kneecast_checkpoint_age_seconds) > 600
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Ingestor {{ $labels.instance }} has saved no checkpoint for {{ $value | humanizeDuration }}"
      - alert: ForecastsStalled
        expr: >-
          sum(max by (cohort) (kneecast_forecast_backlog_cells)) > 0
          unless sum(rate(kneecast_forecasts_total[5m])) > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "No forecasts are being made while {{ $value }} cells wait"
      - alert: AlertsUnpublished
        expr: max(kneecast_outbox_messages{kind="alert"}) > 0
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} alerts have not reached Kafka"
      - alert: TelemetryStopped
        # Quiet for a fleet that has never streamed, such as one that is only imported.
        expr: >-
          sum(increase(kneecast_samples_total[30m])) == 0
          and sum(increase(kneecast_samples_total[1d])) > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: No usable telemetry has arrived for half an hour
      - alert: MessagesExpired
        # Expired messages are counted as an ingestor starts, which can be before its first scrape. `increase` misses
        # that, so the second half looks for a counter that is not what it was last known to be an hour ago.
        expr: >-
          sum(increase(kneecast_expired_messages_total[1h])) > 0
          or sum(
            kneecast_expired_messages_total > 0
            unless kneecast_expired_messages_total == last_over_time(kneecast_expired_messages_total[1d] offset 1h)
          )
        labels: {severity: page}
        annotations:
          summary: Kafka deleted messages before they were read
      - alert: GroupShared
        expr: max(kneecast_foreign_partitions) > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "Ingestors of another store share the consumer group, and take {{ $value }} partitions"
      - alert: MqttReaderDown
        # The ingestors name every MQTT source, so a reader that was never started is missed too.
        expr: max by (service) (kneecast_mqtt_source) unless on (service) kneecast_ready == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The reader {{ $labels.service }} is not running and connected"
      - alert: SourceNotRead
        expr: max by (source, trouble) (kneecast_source_trouble) > 0
        for: 15m
        labels: {severity: page}
        annotations:
          summary: "The messages of {{ $labels.source }} are {{ $labels.trouble }}: see `kneecast status`"

  - name: kneecast-quality
    rules:
      - alert: IngestionBehind
        expr: sum(kneecast_consumer_lag_messages) / (sum(rate(kneecast_messages_total[10m])) > 0) > 900
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "The ingestors are {{ $value | humanizeDuration }} of work behind"
      - alert: DataRejected
        expr: sum by (reason) (increase(kneecast_rejected_total[15m])) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Data keeps going to the dead-letter topic as {{ $labels.reason }}"
      - alert: TelemetryLost
        expr: sum(increase(kneecast_lost_seconds_total[1h])) > 3600
        labels: {severity: ticket}
        annotations:
          summary: More than an hour of telemetry arrived but is in no window
      - alert: TrainerDown
        expr: absent(kneecast_ready{service="trainer"} == 1)
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: No trainer is running and connected
      - alert: TrainingFailed
        # As in MessagesExpired, the second half catches what was counted before the first scrape.
        expr: >-
          sum(increase(kneecast_trainings_total{outcome="failed"}[1d])) > 0
          or sum(
            kneecast_trainings_total{outcome="failed"} > 0
            unless kneecast_trainings_total == last_over_time(kneecast_trainings_total[1d] offset 1d)
          )
        labels: {severity: ticket}
        annotations:
          summary: A refit failed; the active model is still in use
      - alert: NoModel
        expr: max by (cohort) (kneecast_cells) > 0 unless on (cohort) kneecast_model_age_seconds
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "Cohort {{ $labels.cohort }} has no model, so its knees cannot be foreseen"
      - alert: ForecastsFailing
        expr: >-
          sum(increase(kneecast_forecast_failures_total[1h])) > 0
          or sum(
            kneecast_forecast_failures_total > 0
            unless kneecast_forecast_failures_total == last_over_time(kneecast_forecast_failures_total[1d] offset 1h)
          )
        labels: {severity: ticket}
        annotations:
          summary: The model raised an error for some cells
