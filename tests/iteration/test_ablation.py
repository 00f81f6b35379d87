"""Each recovery and tuned constant is switched off, and some input must then go worse."""

import functools

import pytest

from experiments.ablation import suites
from experiments.ablation.small import SMALL
from experiments.ablation.switches import SWITCHES
from experiments.typed.report import FAMILIES as TYPED

pytestmark = pytest.mark.slow

FEASIBLE, GENERAL = ("float64", "FSQP"), ("float32", "SQP")
SINGLE, DOUBLE = ("float32", "FSQP", True), ("float64", "SQP", False)  # for the typed families
# A last number is the count of draws, where 64 are too few.
NEEDED_BY = {
    "arc_search.FAINT_TRIALS": (("float32", "FSQP"), "valley"),
    "arc_search.GREATEST_CORRECTION": (DOUBLE, "cones"),
    "arc_search.LONGEST_STEP": (GENERAL, "product from zero"),
    "convexify.FIRST_SHIFT": (DOUBLE, "saddle_in_a_box"),
    "convexify.null_projector": (DOUBLE, "cones"),
    "correction.MAX_CORRECTIONS": (DOUBLE, "cones"),
    "correction.MISS": (SINGLE, "inside_diamond"),
    "criterion.AIM": ((*FEASIBLE, 256), "divergence"),
    "criterion.NEGLIGIBLE": (DOUBLE, "quartic"),
    "criterion.SAME_MULTIPLIERS": ((*SINGLE, 256), "cones"),
    "evidence.is_flat": (FEASIBLE, "flat row"),
    "evidence.is_irregular": (GENERAL, "tangent rows"),
    "exact.FIRST_CURVATURE": (FEASIBLE, "hs15"),
    "exact.FIRST_REGULARISATION": (FEASIBLE, "expanded square"),
    "exact.FLOOR_RELIEF": (SINGLE, "swing_up"),
    "exact.LEAST_SOFTENING": (GENERAL, "concave"),
    "exact.REGULARISATION_DECAY": (DOUBLE, "cones"),
    "exact.SLOPE_FLOOR": (SINGLE, "level_fit"),
    "exact.is_gauss_newton": (FEASIBLE, "hs15"),
    "exact.missing_curvature": (GENERAL, "entropy from near zero"),
    "move.TO_BOUNDARY": ((*FEASIBLE, 256), "divergence"),
    "move.gain_by_gradients": (("float32", "FSQP"), "valley"),
    "move.is_dead_zone": ((*SINGLE, 256), "cones"),
    "move.is_trapped": (DOUBLE, "cones"),
    "newton.NEW_GAIN": (("float32", "FSQP"), "posynomial"),
    "penalty.GREATEST_VIOLATION": (FEASIBLE, "cubic on a circle"),
    "phase.BOUND_PUSH": ((*FEASIBLE, 256), "divergence"),
    "phase.LEAST_HEADWAY": (GENERAL, "infeasible equality"),
    "phase.MAX_FLAT_PERTURBATIONS": (GENERAL, "plateau"),
    "phase.MAX_PERTURBATIONS": (FEASIBLE, "shelf"),
    "probes.off_singularity": (GENERAL, "entropy alone"),
    "progress.MAX_STALLS": ((*SINGLE, 256), "cones"),
    "rounding.ALLOWANCE": (DOUBLE, "quartic"),
    "rounding.ROUNDING": (SINGLE, "inside_diamond"),
    "rounding.shown_by_trial": (GENERAL, "expanded square"),
    "rounding.with_cancellation": ((*DOUBLE, 512), "singular_qp"),
    "saddles.MAX_FACES": (DOUBLE, "saddle_in_a_box"),
    "scaling.HOMOGENEOUS": (DOUBLE, "unicycle"),
    "scaling.floor": (SINGLE, "level_fit"),
    "scaling.limited_change": (GENERAL, "product from zero"),
    "scaling.median": (SINGLE, "inside_diamond"),
    "stall.OVERSHOT": (("float32", "FSQP"), "valley"),
    "stall.WORTH_POLISHING": (SINGLE, "quartic"),
    "stopping.PATIENCE": ((*FEASIBLE, 256), "divergence"),
    "subproblem.OVERSHOOT": (FEASIBLE, "lens"),
    "tilting.LONG_STEP": (FEASIBLE, "hs15"),
}
# These have tests of their own, in test_parts.py and among the tests of whole solves.
TESTED_ELSEWHERE = {
    "ARMIJO", "UNSEEN_CURVATURE", "LEAST_PENALTY", "SAFETY", "NEAR_MISSES", "ORDINARY", "MARGIN",
    "MAX_ELASTIC_SOLVES", "OBJECTIVE_SLACK", "ROW_SLACK", "LEAST_SIZING", "unseen_gain",
    "GREATEST_ANGLE", "GREATEST_LOSS", "TOO_STIFF", "SHORT_OF_ROW", "SETTLING",
}  # fmt: skip
scorer, planted, typed = map(functools.cache, (suites.small_inputs, suites.family, suites.typed))


@pytest.mark.parametrize("solver", [FEASIBLE, GENERAL], ids="-".join)
def test_every_small_input_ends_as_it_should(solver):
    score = scorer(*solver)(None)
    assert score.false == 0 and score.unsolved <= 2  # hs15 has a second local minimum


@pytest.mark.parametrize("switch", NEEDED_BY)
def test_switching_it_off_loses_answers_or_costs_a_tenth_more(switch):
    solver, case = NEEDED_BY[switch]
    if case in TYPED and solver not in (FEASIBLE, GENERAL):
        score = typed(case, *solver)
    elif case in SMALL and solver in (FEASIBLE, GENERAL):
        score = functools.partial(scorer(*solver), only=case)
    else:
        score = planted(case, *solver)
    on, off = score(None), score(switch)
    assert off.unsolved > on.unsolved or off.work > 1.1 * on.work


def test_no_switch_is_left_without_a_test():
    assert {name.split(".")[1] for name in set(SWITCHES) - set(NEEDED_BY)} == TESTED_ELSEWHERE
