"""One family's scores, with one solver."""

import contextlib
import functools

import jax
import numpy as np

import fsqpjax as fq
from experiments.planted import peers
from tests.helpers.lockstep import forced_lockstep
from tests.helpers.planted import draws
from tests.helpers.planted.families import FAMILIES

METHODS = {
    "FSQP": fq.FSQP(),
    "SQP": fq.SQP(),
    "filter_sqp": fq.SQP.filter_sqp(),
    "sl1qp": fq.SQP.sl1qp(),
    "slinfqp": fq.SQP.slinfqp(),
    "slp_eqp": fq.SQP.slp_eqp(),
    "burke_han": fq.SQP.burke_han(),
    "FSQP-xla": fq.FSQP(compiler="xla"),
    "SQP-xla": fq.SQP(compiler="xla"),
    "FSQP-lockstep": fq.FSQP(),
    "FSQP-sparse": fq.FSQP(linear_algebra="sparse"),
    "SQP-sparse": fq.SQP(linear_algebra="sparse"),
}
PEERS = {"IPOPT": peers.ipopt, "SciPy": peers.slsqp}
DRAWS, PEER_DRAWS, SEED = 250, 50, 2


def score(job):
    """The draws, those solved, the false successes, and the answers that a fresh solve improved."""
    name, dtype, label = job
    family = FAMILIES[name]
    batch = draws.draws(family, DRAWS, dtype, SEED)
    if label in PEERS:
        batch = jax.tree.map(lambda leaf: leaf[:PEER_DRAWS], batch)
        members = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(PEER_DRAWS))
        x, success = map(np.array, zip(*(PEERS[label](family, d) for d in members), strict=True))
        return PEER_DRAWS, *map(np.sum, draws.verdicts(family, batch, x, success)), 0
    solve = jax.jit(jax.vmap(functools.partial(draws.solve, family, METHODS[label])))
    batch = draws.with_variations(family, batch)
    with forced_lockstep(lanes=64) if label.endswith("lockstep") else contextlib.nullcontext():
        solutions = solve(batch)
    verdicts = draws.verdicts(family, batch, solutions.x, solutions.success)
    return (
        len(batch.x0),
        *map(np.sum, verdicts),
        np.sum(draws.gains_afresh(family, batch, solutions, solve)),
    )
