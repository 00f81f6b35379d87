"""Each recovery and tuned constant is switched off, and some input must then go worse."""

import functools

import pytest

from experiments.ablation import suites
from experiments.ablation.small import SMALL
from experiments.ablation.switches import SWITCHES

pytestmark = pytest.mark.slow

FEASIBLE, GENERAL = ("float64", "FSQP"), ("float32", "SQP")
NEEDED_BY = {
    "acceptance.ALLOWANCE": (FEASIBLE, "large offset"),
    "acceptance.GREATEST_VIOLATION": (FEASIBLE, "cubic on a circle"),
    "arc_search.GREATEST_CORRECTION": (FEASIBLE, "disc"),
    "arc_search.LONGEST_STEP": (GENERAL, "product from zero"),
    "arc_search.TO_BOUNDARY": (GENERAL, "product"),
    "convexify.FIRST_SHIFT": (FEASIBLE, "concave"),
    "convexify.null_projector": (FEASIBLE, "saddle"),
    "correction.MAX_CORRECTIONS": (FEASIBLE, "ring"),
    "evidence.is_flat": (FEASIBLE, "flat row"),
    "evidence.is_irregular": (GENERAL, "tangent rows"),
    "hessian.FIRST_REGULARISATION": (FEASIBLE, "expanded square"),
    "hessian.LEAST_SOFTENING": (GENERAL, "concave"),
    "hessian.REGULARISATION_DECAY": (GENERAL, "cone"),
    "hessian.SEEKING_CURVATURE": (FEASIBLE, "hs15"),
    "hessian.SLOPE_FLOOR": (("float32", "FSQP"), "degenerate_lp"),
    "hessian.is_gauss_newton": (FEASIBLE, "hs15"),
    "hessian.missing_curvature": (GENERAL, "entropy from near zero"),
    "move.is_dead_zone": (GENERAL, "product"),
    "phase.LEAST_HEADWAY": (GENERAL, "infeasible equality"),
    "phase.MAX_FLAT_PERTURBATIONS": (GENERAL, "plateau"),
    "phase.MAX_PERTURBATIONS": (FEASIBLE, "shelf"),
    "probes.off_saddle": (GENERAL, "saddle"),
    "probes.off_singularity": (FEASIBLE, "entropy from near zero"),
    "progress.MAX_STALLS": (GENERAL, "quartic on a curve"),
    "progress.WORTH_POLISHING": (GENERAL, "quartic"),
    "progress.halves_violation": (GENERAL, "large offset"),
    "rounding.ROUNDING": (FEASIBLE, "hs15"),
    "rounding.shown_by_trial": (GENERAL, "expanded square"),
    "scaling.LONE_TERM": (GENERAL, "tiny entry"),
    "scaling.limited_change": (GENERAL, "product from zero"),
    "scaling.median": (FEASIBLE, "ring"),
    "subproblem.OVERSHOOT": (FEASIBLE, "lens"),
    "termination.SAME_MULTIPLIERS": (GENERAL, "tiny entry"),
    "tilting.LONG_STEP": (FEASIBLE, "hs15"),
}
# These have tests of their own, in test_parts.py and among the tests of whole solves.
TESTED_ELSEWHERE = {
    "ARMIJO", "UNSEEN_CURVATURE", "LEAST_PENALTY", "SAFETY", "NEAR_MISSES", "MISS",
    "BOUND_PUSH", "MARGIN", "MAX_ELASTIC_SOLVES", "OBJECTIVE_SLACK", "ROW_SLACK", "SPENT",
    "LEAST_SIZING", "unseen_gain", "GREATEST_ANGLE", "GREATEST_LOSS", "TOO_STIFF",
    "shown_by_step", "SHORT_OF_ROW",
}  # fmt: skip
scorer = functools.cache(suites.small_inputs)


@pytest.mark.parametrize("solver", [FEASIBLE, GENERAL], ids="-".join)
def test_every_small_input_ends_as_it_should(solver):
    score = scorer(*solver)(None)
    assert score.false == 0 and score.unsolved <= 2  # hs15 has a second local minimum


@pytest.mark.parametrize("switch", NEEDED_BY)
def test_switching_it_off_loses_answers_or_costs_a_tenth_more(switch):
    solver, case = NEEDED_BY[switch]
    small = case in SMALL
    score = functools.partial(scorer(*solver), only=case) if small else suites.family(case, *solver)
    on, off = score(None), score(switch)
    assert off.unsolved >= on.unsolved + 2 or off.work > 1.1 * on.work


def test_no_switch_is_left_without_a_test():
    assert {name.split(".")[1] for name in set(SWITCHES) - set(NEEDED_BY)} == TESTED_ELSEWHERE
