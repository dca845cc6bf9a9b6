"""Kafka as a source and a sink for Beam, in plain Python."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from cvm_beam import _quiet
from cvm_beam.io.schema_registry import SchemaRegistry
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.messages import DeadLetter, KafkaRecord, LateRecord

__all__ = [
    "CountTopic",
    "DeadLetter",
    "KafkaError",
    "KafkaRecord",
    "LateRecord",
    "ReadFromKafka",
    "SchemaRegistry",
    "WriteToKafka",
]

if TYPE_CHECKING:
    from cvm_beam.kafka.count import CountTopic
    from cvm_beam.kafka.sink import WriteToKafka
    from cvm_beam.kafka.source import ReadFromKafka
else:
    # Beam takes seconds to import, and `cvm-beam stream` needs it only for a pipeline.
    _TRANSFORMS = {"CountTopic": "count", "ReadFromKafka": "source", "WriteToKafka": "sink"}

    def __getattr__(name: str) -> object:
        if name not in _TRANSFORMS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _quiet.import_beam()
        return getattr(_import_module(f"{__name__}.{_TRANSFORMS[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
