"""Send a planar arm of three links to 10,000 targets, in float32, with the least bending."""

import jax.numpy as jnp
import numpy as np

import fsqpjax as fq

LINKS, REST = np.float32([1.0, 0.8, 0.5]), np.float32([0.3, 0.8, 0.8])
LOWER, UPPER = np.float32([-1, 0.1, 0.1]), np.float32([1, 2, 2])


def tip(angles, xp=jnp):
    headings = xp.cumsum(angles, axis=-1)
    return xp.stack([xp.cos(headings) @ LINKS, xp.sin(headings) @ LINKS], axis=-1)


def main():
    poses = np.random.default_rng(0).uniform(LOWER, UPPER, (10_000, 3)).astype(np.float32)
    targets = tip(poses, np)
    solutions = fq.minimize_batch(
        lambda angles, target: jnp.sum((angles - REST) ** 2), REST, (targets,), in_axes=(None, 0),
        constraints=fq.Equality(lambda angles, target: tip(angles) - target), bounds=(LOWER, UPPER),
    )  # fmt: skip
    print(f"{solutions.success.sum()} reached, the worst {solutions.violation.max():.1e} away")
    return targets, solutions


if __name__ == "__main__":
    main()
