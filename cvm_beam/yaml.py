"""Our transforms for Beam YAML, whose `config` is one flat mapping.

Name them in a provider of type `python`, as `pipelines/actives.yaml` does. The fields of `Query`
stand beside each transform's own arguments.
"""

import dataclasses
import difflib
from collections.abc import Iterable, Sequence
from typing import Any

from cvm_beam.io.file_options import FileKeywords
from cvm_beam.query import Query
from cvm_beam.transforms import CountDistinct, CountFiles

__all__ = ["count_distinct", "count_files", "count_topic"]

_FIELDS = [field.name for field in dataclasses.fields(Query)]
_FIRING = ("early", "allowed_lateness")


def count_distinct(**config: Any) -> Any:
    """Counts the rows of the transform before it, as `CountDistinct.ByQuery` does.

    Args:
        **config: The fields of `Query`, and `early`, `allowed_lateness` and `strict`.

    Example:
        In a pipeline whose provider calls it CountDistinct::

            - type: CountDistinct
              config: {value: user, by: site, define: {site: lower(host)}}
    """
    query, others = _split_config(config, [*_FIRING, "strict"])
    return CountDistinct.ByQuery(query, **others)


def count_files(path: str | Sequence[str], **config: Any) -> Any:
    """Reads and counts files, as `CountFiles` does.

    Args:
        path: A file, a directory, a glob or a list of those.
        **config: The fields of `Query`, and the keywords of `CountFiles`.

    Example:
        In a pipeline whose provider calls it CountFiles::

            - type: CountFiles
              config: {path: events.csv, value: user, by: page, top: 10}
    """
    query, others = _split_config(config, ["strict", *FileKeywords.__annotations__])
    return CountFiles(path, query, **others)


def count_topic(
    bootstrap_servers: str | Sequence[str], topic: str | Sequence[str] = (), **config: Any
) -> Any:
    """Reads and counts Kafka topics, as `CountTopic` does.

    Args:
        bootstrap_servers: The brokers, as host:port.
        topic: A topic, or a list of them.
        **config: The fields of `Query`, and the keywords of `CountTopic`.

    Example:
        In a pipeline whose provider calls it CountTopic::

            - type: CountTopic
              config: {bootstrap_servers: "localhost:9092", topic: events, value: user, window: 1m}
    """
    from cvm_beam.kafka.count import CountTopic, TopicKeywords

    query, others = _split_config(config, [*_FIRING, "state", *TopicKeywords.__annotations__])
    return CountTopic(bootstrap_servers, topic, query, **others)


# Beam YAML takes a transform with this attribute for a source, which needs no input.
vars(count_files)["_yaml_requires_inputs"] = vars(count_topic)["_yaml_requires_inputs"] = False


def _split_config(
    config: dict[str, Any], transform_keywords: Iterable[str]
) -> tuple[Query, dict[str, Any]]:
    """Returns the query, and the settings that are the transform's `transform_keywords`."""
    known = [*_FIELDS, *transform_keywords]
    for name in config:
        if name not in known:
            similar_names = difflib.get_close_matches(name, known, n=1)
            advice = (
                f"did you mean {similar_names[0]}?"
                if similar_names
                else f"these are: {', '.join(known)}"
            )
            raise ValueError(f"unknown setting {name!r}; {advice}")
    query = Query(**{name: value for name, value in config.items() if name in _FIELDS})
    return query, {name: value for name, value in config.items() if name not in _FIELDS}
