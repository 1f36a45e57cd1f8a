"""Partial against ordinary proximal steps, in steps and in time, on three families of problems.

Run `python -m bench.partial_or_full`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench.harness import report, timed

VARIABLES, BLOCKS, TOLERANCE = 40, 4, 1e-6


def families():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, VARIABLES)) / 80**0.5
    A += 0.7 * np.roll(A, 1, axis=1)
    b = A @ rng.normal(size=VARIABLES) + 0.1 * rng.normal(size=80)
    margins = 3 * A * np.sign(b + 0.5 * rng.normal(size=80))[:, None]
    G = rng.normal(size=(60, VARIABLES))
    logistic = jp.Smooth(lambda x: jnp.sum(jnp.logaddexp(0, -margins @ x)))
    return {
        "lasso": jp.LeastSquares(A, b) + jp.L1(0.02),
        "logistic with bounds": logistic + jp.Box(-2.0, 2.0),
        "QP": jp.LeastSquares(A, b) + jp.Box(hi=rng.random(60)) @ G,
    }


def methods(c):
    blocks = jp.subsets.blocks(VARIABLES, BLOCKS)
    return {
        "ordinary": jp.ParallelPPM(True, c),
        "one block": jp.ParallelPPM(blocks[:1], c),
        "4 blocks, best": jp.ParallelPPM(blocks, c),
        "4 blocks, average": jp.ParallelPPM(blocks, c, combine="average"),
    }


def cell(f, method):
    run = timed(
        lambda: jp.solve(f, np.zeros(VARIABLES), method, tol=TOLERANCE, max_steps=5000), budget=0.5
    )
    assert run.result.success
    return f"{run.result.steps} in {1e3 * run.seconds:.1f}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [
        [
            name,
            "growing" if c is None else c,
            *(cell(f, method) for method in methods(c).values()),
            cell(f, jp.Multipliers()) if c is None else "",
        ]
        for name, f in families().items()
        for c in (1.0, None)
    ]
    report("partial_or_full", ["steps in ms", "c", *methods(None), "Multipliers()"], rows)
