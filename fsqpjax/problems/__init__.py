"""The test problems of Lawrence's thesis.

Each function returns a `Benchmark`, which has `objective`, `x0`, `optimum`, `constraints` and
`bounds`. Its `solve(x0=None, **options)` calls `fq.minimize`. The problems on a grid take `points`,
and `oet1` to `oet7` also `constrained`, for the form with a variable for the level.

>>> print(f"{fq.problems.hs43().solve().fun:.2f}")
-44.00
"""

from fsqpjax.problems.benchmark import Benchmark
from fsqpjax.problems.hock_schittkowski import (
    hs12,
    hs29,
    hs30,
    hs31,
    hs33,
    hs34,
    hs43,
    hs66,
    hs71,
    hs84,
    hs93,
    hs100,
    hs113,
    hs117,
)  # fmt: skip
from fsqpjax.problems.minimax import (
    dav,
    kiwi1,
    p43m,
    p84m,
    p113m,
    p117m,
    polk1,
    polk2,
    polk3,
    polk4,
)  # fmt: skip
from fsqpjax.problems.semi_infinite import cw2, cw3, cw5, oet1, oet2, oet3, oet4, oet5, oet6, oet7
from fsqpjax.problems.signal_sets import signal_set

__all__ = [
    "Benchmark", "cw2", "cw3", "cw5", "dav", "hs12", "hs29", "hs30", "hs31", "hs33", "hs34", "hs43",
    "hs66", "hs71", "hs84", "hs93", "hs100", "hs113", "hs117", "kiwi1", "oet1", "oet2", "oet3",
    "oet4", "oet5", "oet6", "oet7", "p43m", "p84m", "p113m", "p117m", "polk1", "polk2", "polk3",
    "polk4", "signal_set",
]  # fmt: skip
