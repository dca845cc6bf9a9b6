"""The paper's claims, on the reference by enumeration and on the real Sketch."""

from fractions import Fraction

import pytest

from benchmarks.accuracy import bias, claims, law, lemmas, shards, steps
from benchmarks.accuracy.chosen_ids import generate_chosen_ids
from benchmarks.accuracy.enumeration import compute_exact_mean, generate_streams
from benchmarks.accuracy.streams import generate_distinct, generate_repeated, load_flight_routes
from benchmarks.accuracy.trials import Setup, run_count_trials
from cvm_beam import Sketch
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.options import validate_options


def test_enumeration_visits_each_stream_once():
    assert len(set(generate_streams(5))) == len(list(generate_streams(5))) == 1 + 2 + 5 + 15 + 52


@pytest.mark.parametrize("algorithm", bias.UNBIASED)
def test_exactly_unbiased(algorithm):
    for stream, size in bias.list_overflowing_cases(4):
        assert compute_exact_mean(stream, size, algorithm) == len(set(stream))


def test_cvm1_is_biased_given_that_it_answers():
    # Both scores are 1/2 a quarter of the time, for 0; one is half the time, for 2.
    assert compute_exact_mean("ab", 1, "cvm1") == Fraction(4, 3)


@pytest.mark.parametrize("algorithm", ["dond-discrete", "dond-prime-discrete"])
def test_few_bits_are_biased_as_the_exact_law_says(algorithm):
    ratio = compute_exact_mean("abcd", 2, algorithm, bits=2) / 4
    assert ratio == Fraction(27, 32)  # the chance that under two of three other scores are lowest
    assert law.compute_mean_ratio(4, validate_options(2, algorithm, bits=2)) == pytest.approx(ratio)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_sketch_agrees_with_the_enumeration(algorithm):
    exact = compute_exact_mean(
        bias.TINY_STREAM, bias.TINY_SIZE, algorithm, bias.get_tiny_bits(algorithm)
    )
    mean, error = bias.sample_tiny_mean(algorithm, 2000)
    assert abs(mean - exact) <= 4 * error


@pytest.mark.extended
@pytest.mark.parametrize(
    "stream", [generate_distinct(80), generate_repeated(30, 4), load_flight_routes()[:150]], ids=len
)
def test_laws_hold_at_every_step(stream):
    outcomes = steps.check_step_invariants(stream, seed=7)
    assert set(outcomes) == {(steps.FAIR, True), (steps.EXACT, True), (steps.SANDWICH, True)}


@pytest.mark.slow
def test_the_claims_that_we_uphold():
    assert [
        claim for claim, (_, holds) in claims.check_valid_claims(max_length=3).items() if not holds
    ] == []


def test_cvm2_leaves_dond_prime_where_cvm1_aborts():
    run = lemmas.find_counterexample(lemmas.cvm2_is_dond_prime, lemmas.generate_runs(3))
    assert run == ("ab", 1, (0.25, 0.25))
    assert len(run.get_steps("cvm1")) == 1


@pytest.mark.extended
def test_cvm1_aborts_less_than_the_bound():
    assert (
        0
        < run_count_trials(Setup("cvm1", "random", 6), generate_distinct(20), runs=1000).refused
        <= 20 / 2**6
    )


@pytest.mark.extended
def test_a_thousand_hashed_shards_equal_one_pass():
    results, differences = shards.run_merge_trials("hash", 1000, runs=4)
    assert (len(results.estimates), differences) == (4, 0)


@pytest.mark.slow
def test_many_random_shards_are_unbiased():
    results, _ = shards.run_merge_trials("random", 30, runs=200)
    assert results.has_mean(1)


def test_chosen_ids_fail_only_under_the_default_seed():
    stream = generate_chosen_ids(1_000_000)

    def estimate(**options):
        sketch = Sketch(**options)
        sketch.update(stream)
        return sketch.estimate()

    with pytest.raises(ValueError, match="seed"):
        estimate()
    assert estimate(seed=20_240_229) == pytest.approx(len(stream), rel=0.05)
    assert estimate(scores="random", seed=1) == pytest.approx(len(stream), rel=0.05)
