"""A newer Beam 2 may be installed, and may have changed a private interface that a feature uses."""

import contextlib
import functools
import logging
from collections.abc import Iterator

import apache_beam as beam

TESTED_BEAM_VERSION = "2.79"
LIVE_STREAM = "Reading Kafka on the DirectRunner"


@contextlib.contextmanager
def require_feature(feature: str) -> Iterator[None]:
    """Names the tested version if the block uses a name that an untested Beam lacks."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        if _is_tested_version():
            raise
        raise ValueError(
            f"{feature} fails on Beam {beam.__version__}: {error}. Upgrade cvm-beam, or "
            f"pip install 'apache-beam=={TESTED_BEAM_VERSION}.*'"
        ) from error


@functools.cache
def warn_if_untested(feature: str) -> None:
    """For a feature that depends on Beam's behaviour, which no check of names can confirm."""
    if not _is_tested_version():
        message = "%s was tested with Beam %s, and this is %s; compare it with a known result"
        logging.getLogger(__name__).warning(message, feature, TESTED_BEAM_VERSION, beam.__version__)


def _is_tested_version() -> bool:
    return bool(beam.__version__.startswith(f"{TESTED_BEAM_VERSION}."))
