# Prometheus alert rules for `cvm-beam stream --metrics-port`. They expect a scrape job that is
# named cvm-beam. Set the times to suit your windows and your --max-delay.
groups:
  - name: cvm-beam
    rules:
      - alert: CvmBeamDown
        expr: up{job="cvm-beam"} == 0 or cvm_beam_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The job is not running, is stuck, or cannot reach Kafka.

      - alert: CvmBeamWatermarkStalled
        # A replay of old events has an old watermark too, but one that is catching up.
        expr: cvm_beam_watermark_age_seconds > 600 and delta(cvm_beam_watermark_age_seconds[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Windows are closing late. cvm_beam_watermark_held says why.

      - alert: CvmBeamOpenTransaction
        expr: cvm_beam_watermark_held{reason="transaction"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A transaction in {{ $labels.topic }}[{{ $labels.partition }}] holds every window open.

      - alert: CvmBeamFallingBehind
        expr: cvm_beam_lag_records > 100000 and delta(cvm_beam_lag_records[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The lag of {{ $labels.topic }}[{{ $labels.partition }}] keeps growing.

      - alert: CvmBeamLateRecords
        expr: rate(cvm_beam_late_records_total[10m]) > 0.01 * rate(cvm_beam_records_total[10m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records come too late to be counted. Raise --max-delay.

      - alert: CvmBeamUndecodableRecords
        expr: rate(cvm_beam_undecodable_records_total[10m]) > 0.01 * rate(cvm_beam_records_total[10m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of records cannot be read. The log and --bad-rows give the cause.

      - alert: CvmBeamFieldMissing
        expr: >-
          rate(cvm_beam_missing_values_total[5m])
          > ignoring (field) group_left () 0.99 * rate(cvm_beam_records_total[5m])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Records have no value for {{ $labels.field }}. A producer may have renamed it.

      - alert: CvmBeamNotCommitting
        expr: time() - cvm_beam_last_commit_timestamp_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: The group has not been committed for five minutes.
