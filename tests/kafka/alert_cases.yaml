# For `promtool test rules`: every alert fires for a sick job, and none for a healthy one.
rule_files: [../../deploy/kafka/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'cvm_beam_healthy{instance="sick"}', values: 0x30}
      - {series: 'cvm_beam_watermark_age_seconds{instance="sick"}', values: 5+60x30}
      - {series: 'cvm_beam_watermark_held{instance="sick",reason="transaction"}', values: 1x30}
      - {series: 'cvm_beam_lag_records{instance="sick"}', values: 0+20000x30}
      - {series: 'cvm_beam_records_total{instance="sick"}', values: 0+1000x30}
      - {series: 'cvm_beam_late_records_total{instance="sick"}', values: 0+20x30}
      - {series: 'cvm_beam_undecodable_records_total{instance="sick"}', values: 0+20x30}
      - {series: 'cvm_beam_missing_values_total{instance="sick",field="user"}', values: 0+1000x30}
      - {series: 'cvm_beam_last_commit_timestamp_seconds{instance="sick"}', values: 0x30}
      # This one is working through a backlog.
      - {series: 'cvm_beam_healthy{instance="well"}', values: 1x30}
      - {series: 'cvm_beam_watermark_age_seconds{instance="well"}', values: 90000-600x30}
      - {series: 'cvm_beam_watermark_held{instance="well",reason="backlog"}', values: 1x30}
      - {series: 'cvm_beam_lag_records{instance="well"}', values: 900000-1000x30}
      - {series: 'cvm_beam_records_total{instance="well"}', values: 0+1000x30}
      - {series: 'cvm_beam_late_records_total{instance="well"}', values: 0+2x30}
      - {series: 'cvm_beam_undecodable_records_total{instance="well"}', values: 0+2x30}
      - {series: 'cvm_beam_missing_values_total{instance="well",field="user"}', values: 0+500x30}
      - {series: 'cvm_beam_last_commit_timestamp_seconds{instance="well"}', values: 0+60x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{labels: '{instance="sick"}', value: 8}]
