"""Four of the README's races, on problems that the solver was not tuned on."""

from experiments.races import fresh_problems as problems
from experiments.races import headline, large, real, small


def model(name):
    return real.race(name, problems.MODELS)


def starts(name):
    return small.many_starts(*problems.SMALL[name](), gradients=False)


def dense(n):
    return large.dense_duel(n, problems.balls, gradients=False)


def fresh():
    return headline.table({
        "fresh real models": (model, problems.MODELS, [headline.CASADI, "SciPy"]),
        "fresh small problems": (starts, problems.SMALL, ["SciPy", "NLopt"]),
        "fresh dense problems": (dense, [100, 300], ["SciPy"]),
    })  # fmt: skip
