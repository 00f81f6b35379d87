"""Each recovery and tuned constant is switched off, and some input must then go worse.

Run it by `scripts/test -p tests.conftest experiments/ablation`. A better solver may fail it, by no
longer needing something, which should then be deleted. So it is an experiment, and no part of CI.
"""

import functools
from functools import partial

import jax
import numpy as np
import pytest

import fsqpjax as fq
from experiments.ablation import suites
from experiments.ablation.switches import SWITCHES, with_switches, without
from tests.functions import test_any_function as any_function
from tests.helpers.again.fits import TUNED
from tests.helpers.again.report import member
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES as PLANTED
from tests.helpers.small_inputs import SMALL
from tests.helpers.typed.report import FAMILIES as TYPED
from tests.iteration import test_apex as apex
from tests.iteration import test_degenerate as degenerate
from tests.iteration import test_hard_fits as fits
from tests.parts import test_parts as parts

FEASIBLE, GENERAL = ("float64", "FSQP"), ("float32", "SQP")
SINGLE, DOUBLE = ("float32", "FSQP", True), ("float64", "SQP", False)  # for the typed families
# A last number is the count of draws, where 64 are too few.
NEEDED_BY = {
    "apex.is_trapped": (DOUBLE, "cones"),
    "arc_search.FAINT_TRIALS": (("float32", "FSQP"), "valley"),
    "correction.GREATEST_CORRECTION": (DOUBLE, "cones"),
    "arc_search.LONGEST_STEP": (GENERAL, "product from zero"),
    "convexify.FIRST_SHIFT": (DOUBLE, "saddle_in_a_box"),
    "convexify.null_projector": (DOUBLE, "cones"),
    "correction.MAX_CORRECTIONS": (DOUBLE, "cones"),
    "correction.MISS": (SINGLE, "inside_diamond"),
    "verdict.AIM": ((*FEASIBLE, 256), "divergence"),
    "verdict.NEGLIGIBLE": (DOUBLE, "quartic"),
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
    "penalty.GREATEST_VIOLATION": (FEASIBLE, "cubic on a circle"),
    "phase.BOUND_PUSH": ((*FEASIBLE, 256), "divergence"),
    "phase.LEAST_HEADWAY": (GENERAL, "infeasible equality"),
    "phase.MAX_FLAT_PERTURBATIONS": (GENERAL, "plateau"),
    "phase.MAX_PERTURBATIONS": (FEASIBLE, "shelf"),
    "progress.MAX_STALLS": ((*SINGLE, 256), "cones"),
    "rounding.ALLOWANCE": (DOUBLE, "quartic"),
    "rounding.ROUNDING": (GENERAL, "valley"),
    "rounding.shown_by_trial": (GENERAL, "expanded square"),
    "rounding.with_cancellation": ((*DOUBLE, 512), "singular_qp"),
    "saddles.MAX_FACES": (DOUBLE, "saddle_in_a_box"),
    "scaling.HOMOGENEOUS": (DOUBLE, "unicycle"),
    "scaling.floor": (SINGLE, "level_fit"),
    "scaling.limited_change": (GENERAL, "product from zero"),
    "scaling.median": (GENERAL, "shelf"),
    "stall.OVERSHOT": (("float32", "FSQP"), "valley"),
    "stall.WORTH_POLISHING": (SINGLE, "quartic"),
    "stopping.PATIENCE": ((*FEASIBLE, 256), "divergence"),
    "subproblem.OVERSHOOT": (FEASIBLE, "lens"),
    "tilting.LONG_STEP": (FEASIBLE, "hs15"),
}
# A test of its own fails without each of these.
OWN_TESTS = {
    "active_set.MAX_ELASTIC_SOLVES": parts.test_the_elastic_qp_gives_up_a_row_for_three_others,
    "apex.holds_by_rounding": apex.test_a_step_that_only_rounding_allows_is_not_taken,
    "apex.must_leave_apex": partial(
        apex.test_the_general_method_steps_aside_from_the_apex, "bound", "float64"
    ),
    "criterion.TOO_STIFF": parts.test_the_newton_step_makes_up_for_a_stiff_qp_on_both_sides,
    "least_squares.GREATEST_RADIUS": partial(fits.test_nist, "MGH10", 0),
    "least_squares.NO_FALL": partial(
        fits.test_equations_with_no_root_nearby_end_where_their_jacobian_is_singular, "float64"
    ),
    "move.SUFFICIENT": any_function.test_a_peak_near_the_edge_of_a_cell_in_float32,
    "precision.cause_of_blindness": fits.test_a_model_that_cancels_is_right_or_says_so,
    "scaling.TURNS": partial(
        fits.test_a_rational_minimax_fit_stays_on_its_side_of_the_poles, [1] * 4
    ),
    "stretch.NEARLY_PARALLEL": partial(
        fits.test_a_line_far_from_the_origin, "max", "float64", 1.7e12, 2e-3
    ),
    "probes.SNAP_PERIOD": partial(degenerate.test_a_singular_minimum_at_the_origin, "float64"),
    "penalty.ARMIJO": parts.test_descent_must_be_sufficient_and_the_qp_aims_inside,
    "penalty.LEAST_PENALTY": parts.test_the_penalty_exceeds_the_multipliers_and_caps_the_violation,
    "penalty.SAFETY": parts.test_the_penalty_exceeds_the_multipliers_and_caps_the_violation,
    "secant.LEAST_SIZING": parts.test_bfgs_softens_every_direction_when_one_is_far_too_stiff,
    "subproblem.MARGIN": parts.test_descent_must_be_sufficient_and_the_qp_aims_inside,
    "tilting.GREATEST_ANGLE": parts.test_the_tilt_is_positive_and_gives_up_little_of_the_decrease,
    "tilting.GREATEST_LOSS": parts.test_the_tilt_is_positive_and_gives_up_little_of_the_decrease,
}
# Fits of this family go worse without it.
FITS = {
    "exact.GREATEST_TURN": "decay, minimax",
    "least_squares.STALE": "ratio",
    "precision.outgrown_sizes": "Michaelis-Menten",
}
AT_APEX = "apex.near_apex", "apex.unseen_room"
# No test is known to fail without these. The whole experiment shows what they do.
UNTESTED = {
    "active_set.OBJECTIVE_SLACK", "active_set.ROW_SLACK", "apex.is_dead_zone",
    "arc_search.NEAR_MISSES", "arc_search.SHORT_OF_ROW", "verdict.ORDINARY",
    "newton.UNSEEN_CURVATURE", "newton.unseen_gain", "probes.off_singularity", "stopping.SETTLING",
}  # fmt: skip
scorer, planted, typed = map(functools.cache, (suites.small_inputs, suites.family, suites.typed))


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


@pytest.mark.parametrize("switch", OWN_TESTS)
def test_its_own_test_fails_without_it(switch):
    with without(switch), pytest.raises(AssertionError):
        OWN_TESTS[switch]()


@pytest.mark.parametrize("switch", FITS)
def test_fits_end_higher_or_take_longer_without_it(switch):
    family = TUNED[FITS[switch]]
    p, x0 = family.draws(320, 0, "float32")
    run = with_switches(partial(family.solve, fq.FSQP()), p, x0)
    on, off = jax.device_get((run(None), run(switch)))

    def beaten(first, second):
        pairs = zip(first.x.astype(float), second.x.astype(float), strict=True)
        with np.errstate(all="ignore"):
            return sum(
                family.is_better(member(p, i), y, x, "float32") for i, (x, y) in enumerate(pairs)
            )

    assert beaten(off, on) > beaten(on, off) or off.iterations.sum() > 1.1 * on.iterations.sum()


def test_fits_take_longer_if_only_a_stall_brings_in_their_residuals_curvature():
    family = TUNED["Gaussian"]
    run = with_switches(partial(family.solve, fq.FSQP()), *family.draws(320, 0, "float32"))
    assert run("least_squares.FAST_FALL").iterations.sum() > 1.05 * run(None).iterations.sum()


def test_rotated_cones_take_longer_without_the_rules_for_an_apex():
    rng = np.random.default_rng(0)
    cases = np.c_[rng.integers(-4, 5, (1500, 2)), rng.integers(1, 7, 1500) / 2]
    cases = np.c_[cases, rng.integers(0, 2, (1500, 2))].astype("float32")
    run = with_switches(partial(apex.rotated_cone, fq.FSQP()), cases)
    for switch in AT_APEX:
        assert run(switch).iterations.sum() > 1.02 * run(None).iterations.sum(), switch


def test_without_a_bar_on_new_gains_far_more_solves_get_longer_than_shorter():
    family = PLANTED["posynomial"]
    batch = draws.with_variations(family, draws.draws(family, 2048, "float32", seed=1))
    run = with_switches(functools.partial(draws.solve, family, fq.FSQP()), batch)
    added = run("newton.NEW_GAIN").iterations - run(None).iterations
    assert (added > 0).sum() > 1.5 * (added < 0).sum()


def test_every_switch_is_accounted_for():
    alone = "newton.NEW_GAIN", "least_squares.FAST_FALL"
    assert set(SWITCHES) == {*NEEDED_BY, *OWN_TESTS, *FITS, *AT_APEX, *UNTESTED, *alone}
