"""pipelines/kafka_windows.py with Flink's operator chaining kept on, which no flag can ask for."""

import runpy

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

if __name__ == "__main__":
    template = runpy.run_path("pipelines/kafka_windows.py")
    args, beam_args = template["parse_arguments"](None)
    with beam.Pipeline(options=PipelineOptions(beam_args, operator_chaining=True)) as pipeline:
        template["build"](pipeline, args)
