"""An endless splittable DoFn with nothing of ours in it, to show what Flink does by itself."""

import sys
import time

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.core import RestrictionProvider
from apache_beam.utils.timestamp import Duration


class Endless(OffsetRestrictionTracker):
    def is_bounded(self):
        return False  # By Beam's model, a drain drops what is left of such a restriction.


class Tick(beam.DoFn, RestrictionProvider):
    def initial_restriction(self, _):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction):
        return Endless(restriction)

    def restriction_size(self, _, restriction):
        return 1

    @beam.DoFn.unbounded_per_element()
    def process(self, _, tracker=beam.DoFn.RestrictionParam()):
        number = tracker.current_restriction().start
        if tracker.try_claim(number):
            print("tick", number, flush=True)
            time.sleep(0.1)
            yield number
            tracker.defer_remainder(Duration(2))


if __name__ == "__main__":
    with beam.Pipeline(options=PipelineOptions(streaming=True)) as pipeline:
        pipeline | beam.Impulse() | beam.ParDo(Tick())
