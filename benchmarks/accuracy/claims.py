"""The claims of the paper that hold in every case tried, and those that fail as printed."""

import math
from fractions import Fraction
from functools import partial
from itertools import product

from scipy.stats import binom

from benchmarks.accuracy import inequalities, law, lemmas
from benchmarks.accuracy.lemmas import find_counterexample, generate_runs
from benchmarks.accuracy.report import Report
from cvm_beam.sketch.options import ONE, validate_options


def check_valid_claims(max_length: int = 4) -> dict[str, tuple[str, bool]]:
    """Each claim, with how it was checked and whether it held."""
    tied = f"every run up to length {max_length} with scores from 1/2 to 1/16"
    untied = f"every order of scores up to length {max_length}"
    eighths = [step / 8 for step in (1, 2, 3, 4, 7)]

    def holds_for_all_runs(claim, grid=lemmas.LEVELS) -> bool:  # type: ignore[no-untyped-def]
        return find_counterexample(claim, generate_runs(max_length, grid)) is None

    tenths = [Fraction(step, 10) for step in range(1, 11)]
    return {
        "All six algorithms are fair": (tied, holds_for_all_runs(lemmas.is_fair)),
        "If CVM1 does not abort, CVM1, CVM2 and DonD' are identical": (
            tied,
            holds_for_all_runs(lemmas.agree_unless_cvm1_aborts),
        ),
        "p' ≤ p ≤ 2p' with continuous scores": (
            f"every run up to length {max_length} with five scores",
            holds_for_all_runs(lemmas.is_sandwiched, eighths),
        ),
        "The final cutoff is one of the scores, for DonD and DonD'": (
            f"{tied}; {untied}",
            holds_for_all_runs(partial(lemmas.ends_on_a_score, algorithm="dond-prime"))
            and holds_for_all_runs(partial(lemmas.ends_on_a_score, algorithm="dond"), None),
        ),
        "The last scores of kept values do not affect the cutoff, for DonD, DonD' and CVM2": (
            f"{tied}; {untied}",
            holds_for_all_runs(partial(lemmas.kept_scores_do_not_matter, algorithm="dond"), None)
            and holds_for_all_runs(
                partial(lemmas.kept_scores_do_not_matter, algorithm="dond-prime")
            )
            and holds_for_all_runs(partial(lemmas.kept_scores_do_not_matter, algorithm="cvm2")),
        ),
        "The theorem of 5.1, when S is the final list": (
            untied,
            holds_for_all_runs(partial(lemmas.cutoff_is_decided, only_if_kept=True), None),
        ),
        "The technical lemma, reading its second exponent as x": (
            "the exact law of DonD', sizes 1 to 8, up to 40 values",
            all(_is_below_binomial(n, s) for s in range(1, 9) for n in range(s + 1, 41)),
        ),
        "Pr(p < p₀) ≤ δ/2 at the stated sizes": (
            "the exact law of DonD', and so DonD, δ from 0.5 to 0.001, up to 2,000 values",
            all(_stays_above_p0(n, d) for n in range(100, 2001, 10) for d in (0.5, 0.05, 0.001)),
        ),
        "Both Chernoff bounds, for ε ≤ 1": (
            "N up to 30, p and ε in tenths",
            all(inequalities.chernoff_holds(*c) for c in product(range(1, 31), tenths, tenths)),
        ),
    }


def refute_invalid_claims() -> list[tuple[str, str | None, str]]:
    """Each claim, its counter-example (None if none was found), and what we do about it."""
    return [*_refute_score_claims(), *_refute_run_claims(), *_refute_size_claims()]


def report_claims(report: Report) -> None:
    held, failed = check_valid_claims(), refute_invalid_claims()
    for claim, (_, holds) in held.items():
        report.expect(holds, claim)
    for claim, example, _ in failed:
        report.expect(example is not None, f"there is a counter-example to: {claim}")
    report.add_table("holds", ["claim", "checked on"], [(c, how) for c, (how, _) in held.items()])
    report.add_table("fails", ["as printed", "counter-example", "what we do"], failed)


def _refute_score_claims() -> list[tuple[str, str | None, str]]:
    g = partial(inequalities.evaluate_printed_g, bits=1)
    eighths = [Fraction(step, 8) for step in range(1, 8)]
    hole = next((x for x in eighths if g(x) is None), None)
    above = next((x for x in eighths if (g(x) or 0) > x), None)
    scores = [g(Fraction(step, 2)) or 0 for step in range(2)]  # of U_2, so equally likely
    lowest = min(scores)
    below_lowest = Fraction(sum(score < lowest for score in scores), 2)
    return [
        (
            "2.1: g_N' is defined on [0, 1]",
            hole and f"N' = 1: no branch covers x = {hole}",
            "Read the lowest branch as x < 2^-N'.",
        ),
        (
            "2.1: x/2 ≤ g_N'(x) ≤ x for all x ≠ 0",
            above and f"N' = 1: g({above}) = {g(above)}",
            "Nothing: it holds for x ≥ 2^-N'.",
        ),
        (
            "2.3: u ~ U_{2^N'} gives g(u) ~ G_∞; 4.2 then treats G_N' as linear",
            f"N' = 1: no score is below {lowest}, where a linear law puts {lowest} of them"
            if below_lowest != lowest
            else None,
            "Raise `ScoresExhausted` at that cutoff. The paper gives both 0 and min(n, m) there.",
        ),
    ]


def _refute_run_claims() -> list[tuple[str, str | None, str]]:
    oversize = find_counterexample(
        partial(lemmas.stays_within_size, algorithm="cvm2"), generate_runs(4)
    )
    no_score = find_counterexample(
        partial(lemmas.ends_on_a_score, algorithm="cvm2"), generate_runs(4)
    )
    squeezed = find_counterexample(
        partial(lemmas.is_sandwiched, bits=1), generate_runs(4, (0.0, 0.5))
    )
    undecided = find_counterexample(
        partial(lemmas.cutoff_is_decided, only_if_kept=False), generate_runs(4, None)
    )
    return [
        (
            "1.2: the list never exceeds s",
            oversize and f"CVM2, {oversize}: it keeps {len(oversize.get_steps('cvm2')[-1][0])}",
            "Let it, as the paper's steps do. A merge trims it.",
        ),
        (
            "3.1: p = q_j for some j, and the remark that extends the lemma to CVM2",
            no_score and f"CVM2, {no_score}: p = {_get_last_cutoff(no_score, 'cvm2')}",
            "Nothing: unbiasedness needs only that kept scores do not affect p.",
        ),
        (
            "4.2: p' ≤ p ≤ 2p' for scores from U_{2^N'}",
            squeezed
            and f"N' = 1, {squeezed}: p = {_get_last_cutoff(squeezed, 'dond-discrete', 1)}, "
            f"p' = {_get_last_cutoff(squeezed, 'dond-prime-discrete', 1)}",
            "Raise `ScoresExhausted`. It holds while p > 0.",
        ),
        (
            "5.1: for any non-empty S whose last scores are the lowest, p = min(c_{x+1}, p')",
            undecided
            and f"DonD, {undecided}, S = the value whose last score is lowest: "
            f"p = {_get_last_cutoff(undecided, 'dond')}",
            "Nothing: the proof and its use assume that S is the final list.",
        ),
    ]


def _refute_size_claims() -> list[tuple[str, str | None, str]]:
    e = inequalities.find_chernoff_violation()
    p = Fraction(1, 1 + e)
    n, size, probability = inequalities.find_one_bit_failure()
    eager_n, eager_size, eager = inequalities.find_eager_rule_failure(0.1, 1e-6)
    kept = eager_n * inequalities.compute_lowest_safe_cutoff(eager_n, eager_size)
    needed = 3 / 0.1**2 * math.log(8 / 1e-6)
    targets = inequalities.TARGETS
    repaired = all(
        inequalities.evaluate_calculus_step(*target, divisor=12) <= 1 for target in targets
    )
    return [
        (
            "4.1: the Chernoff corollary, for any ε > 0",
            f"N = 1, p = {p}, ε = {e}: the tail is {p}, the bound {math.exp(-p * e * e / 3):.3f}",
            "Take only errors below 1.",
        ),
        (
            "4.2: with G_N' scores and the stated s, Pr(E) ≤ δ/2",
            f"DonD' with N' = 1, ε = δ = 1/2, {n} values, s = {size}: Pr(E) ≥ {probability:.4f}",
            "Default to 32 bits, and raise `ScoresExhausted`.",
        ),
        (
            "4.2: s = 6/ε² log(8/δ) gives F₀p₀ ≥ 3/ε² log(8/δ), so that Pr(E) ≤ δ/2 for any "
            "decreasing cutoff",
            f"ε = 0.1, δ = 1e-06, {eager_n:,} values, s = {eager_size:,}: F₀p₀ = {kept:,.0f}, not "
            f"{needed:,.0f}. The rule C = min(largest score, 2^-10) has Pr(E) = {eager:.1e}"
            if kept < needed and eager > 1e-6 / 2
            else None,
            "`proven=True` gives the printed size, though the proof needs 12/ε². DonD' keeps the "
            "promise at it in every case under Sizes.",
        ),
        (
            "5.2: s ≥ 24/ε² log(96/(ε²δ)) gives exp(-ε²s/24) ≤ δ/4s",
            "any ε and δ at that s. For ε = 0.05 and δ = 0.01 the left side is "
            f"{inequalities.evaluate_calculus_step(0.05, 0.01):.1f} times the right"
            if repaired
            and all(inequalities.evaluate_calculus_step(*target) > 1 for target in targets)
            else None,
            "Nothing: the line before gives exp(-ε²s/12), which is enough.",
        ),
    ]


def _get_last_cutoff(run: lemmas.Run, algorithm: str, bits: int | None = None) -> Fraction:
    return Fraction(run.get_steps(algorithm, bits)[-1][1])


def _is_below_binomial(n: int, size: int) -> bool:
    outcomes = law.generate_stepped_outcomes(n, validate_options(size, "dond-prime"))
    return all(
        (probabilities <= binom.pmf(kept, n, p / ONE)).all() for p, kept, probabilities in outcomes
    )


def _stays_above_p0(n: int, risk: float) -> bool:
    size = math.ceil(12 * math.log(4 * n / risk))
    return (
        n <= size or binom.sf(size, n, inequalities.compute_lowest_safe_cutoff(n, size)) <= risk / 2
    )
