"""A DoFn with less overhead for each element, through a private method of Beam's."""

from collections.abc import Callable, Generator
from typing import Any

import apache_beam as beam


class ResumingDoFn(beam.DoFn):
    """Its `process` resumes a generator, which takes far less time than calling a method.

    The generator is sent each element, and yields that element's outputs or None. It cannot be
    pickled, so a subclass needs a `__reduce__`.
    """

    def set_receiver(self, receiver: Generator[Any, Any]) -> None:
        next(receiver)
        self.process = receiver.send

    def _process_argspec_fn(self) -> Callable[[Any], None]:
        """What Beam's `runtime_type_check` inspects and pickles in place of `process`."""
        return lambda element: None
