"""What a count is asked for: the sketch's options, the confidence, and whether to keep it."""

from typing import Any, NamedTuple, TypedDict

from cvm_beam.sketch.accuracy import size_for, validate_fraction
from cvm_beam.sketch.options import DEFAULT_SIZE, MAX_SIZE, Options, validate_options


class SketchKeywords(TypedDict, total=False):
    """What every counting transform takes beside `size` and `error`.

    Attributes:
        confidence: Of the bounds and of `error`; 0.95 by default.
        algorithm: As for `Sketch`.
        scores: As for `Sketch`.
        seed: As for `Sketch`.
        bits: As for `Sketch`.
        keep_values: As for `Sketch`. It implies `keep_sketch`.
        compact: As for `Sketch`.
        keep_sketch: Put the sketch's bytes in each result.
    """

    confidence: float
    algorithm: str
    scores: str
    seed: int | None
    bits: int | None
    keep_values: bool
    compact: bool
    keep_sketch: bool


class Settings(NamedTuple):
    options: Options
    confidence: float
    keep_sketch: bool

    def display_data(self) -> dict[str, Any]:
        """What a runner's console shows. It leaves out the seed, which may be a secret."""
        return {
            "size": self.options.size,
            "algorithm": self.options.algorithm.name,
            "scores": "random" if self.options.random else "hash",
            "confidence": self.confidence,
            **({"compact": True} if self.options.compact else {}),
        }


def validate_settings(
    size: int | None = None,
    error: float | None = None,
    *,
    confidence: float = 0.95,
    algorithm: str = "dond",
    scores: str = "hash",
    seed: int | None = None,
    bits: int | None = None,
    keep_values: bool = False,
    compact: bool = False,
    keep_sketch: bool = False,
) -> Settings:
    confidence = validate_fraction("confidence", confidence)
    if error is not None:
        if size is not None:
            raise ValueError(f"give size or error, not both; got size={size}, error={error}")
        size = size_for(error, confidence, algorithm, scores=scores, compact=compact)
        if size > MAX_SIZE:
            raise ValueError(
                f"error={error} needs a size of {size:,}, and the limit is {MAX_SIZE:,}; "
                "allow a larger error, or count exactly"
            )
    size = DEFAULT_SIZE if size is None else size
    options = validate_options(size, algorithm, scores, seed, bits, keep_values, compact)
    # The values travel in the sketch, so keeping them without it would keep nothing.
    return Settings(options, confidence, bool(keep_sketch or keep_values))
