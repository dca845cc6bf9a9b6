# Daily visitors and buyers, by country and overall, with no Python.
#
#   pip install 'cvm-beam[yaml]'
#   python -m apache_beam.yaml.main --yaml_pipeline_file pipelines/actives.yaml --runner FnApiRunner
pipeline:
  type: chain
  transforms:
    - type: CountFiles
      config:
        path: events.csv
        measures:
          visitors: user
          buyers: user where event = 'buy'
        by: [country]
        totals: true
        time: ts
        window: day
        keep_sketch: true
    - type: WriteResults
      config:
        path: out/actives.parquet

providers:
  - type: python
    config: {}
    transforms:
      CountDistinct: cvm_beam.yaml.count_distinct
      CountFiles: cvm_beam.yaml.count_files
      CountTopic: cvm_beam.yaml.count_topic
      WriteResults: cvm_beam.WriteResults
