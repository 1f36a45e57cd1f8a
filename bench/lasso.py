"""The lasso through plain `jp.solve`, beside celer, scikit-learn and JAXopt.

    python -m bench.lasso [wide] [coding]

Every answer must reach a duality gap of 1e-6 of the objective at zero, computed here in NumPy.
jaxprox runs at its default tolerance. Each peer runs at the loosest of its own that passes.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import celer
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso

import jaxprox as jp
from bench.harness import Timing, report, timed

GAP = 1e-6
TOLERANCES = (5e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 1e-10)
# FISTA is told how many steps it needs, to this many, which spares it a stopping rule.
FISTA_ROUND, FISTA_LIMIT = 100, 50_000


class Workload(NamedTuple):
    """A matrix, one target or a batch of them, and the weight of the penalty."""

    A: np.ndarray
    b: np.ndarray
    weight: float

    def gap(self, x):
        """The largest duality gap at the rescaled residual, over the objective at zero."""
        x = np.asarray(x)
        residual = self.b - x @ self.A.T
        pull = np.abs(residual @ self.A).max(-1, keepdims=True)
        dual = residual * np.minimum(1, self.weight / pull)
        primal = (residual**2).sum(-1) / 2 + self.weight * np.abs(x).sum(-1)
        lower = (dual * (self.b - dual / 2)).sum(-1)
        return np.max((primal - lower) / ((self.b**2).sum(-1) / 2))

    def each(self, solve, mapped=jax.vmap):
        """`solve(A, b, ...)` compiled for one target, or mapped over the batch."""
        if self.b.ndim == 1:
            return jax.jit(solve)
        return jax.jit(lambda A, *batch: mapped(lambda *member: solve(A, *member))(*batch))


def wide():
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((500, 5000)), np.zeros(5000)
    for j in range(1, 5000):
        A[:, j] = 0.8 * A[:, j - 1] + 0.6 * A[:, j]
    truth[rng.choice(5000, 50, replace=False)] = rng.standard_normal(50)
    b = A @ truth + rng.standard_normal(500)
    return Workload(A, b, np.abs(A.T @ b).max() / 100)


def coding():
    images = load_digits().data
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    return Workload(images[:256].T.copy(), images[256:1280], 0.02)


def ours(work, mapped):
    def solve(A, b):
        return jp.solve(jp.LeastSquares(A, b) + jp.L1(work.weight), jnp.zeros(A.shape[1])).x

    run, A, b = work.each(solve, mapped), jnp.asarray(work.A), jnp.asarray(work.b)
    return timed(lambda: run(A, b))


def coordinate_descent(work, estimator, **settings):
    A, alpha = np.asfortranarray(work.A), work.weight / len(work.A)
    for tol in TOLERANCES:
        model = estimator(alpha, tol=tol, fit_intercept=False, **settings)
        timing = timed(lambda model=model: model.fit(A, work.b.T).coef_, budget=0.6)
        if work.gap(timing.result) <= GAP:
            break
    return timing


def fista(work):
    """With the step size 1/‖A‖², whose computation is not timed."""
    solver = jaxopt.ProximalGradient(
        lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        stepsize=1 / np.linalg.norm(work.A, 2) ** 2,
    )

    def advance(A, b, carry):
        def update(_, carry):
            return tuple(solver.update(*carry, work.weight, A, b))

        return jax.lax.fori_loop(0, FISTA_ROUND, update, carry)

    def begin(A, b):
        x = jnp.zeros(A.shape[1])
        return x, solver.init_state(x, work.weight, A, b)

    run, A, b = work.each(advance), jnp.asarray(work.A), jnp.asarray(work.b)
    carry, seconds = work.each(begin)(A, b), 0.0
    first = timed(lambda: run(A, b, carry), repeats=1)
    for _ in range(FISTA_LIMIT // FISTA_ROUND):
        start = time.perf_counter()
        carry = jax.block_until_ready(run(A, b, carry))
        seconds += time.perf_counter() - start
        if work.gap(carry[0]) <= GAP:
            break
    return Timing(carry[0], seconds, seconds + first.first_seconds - first.seconds)


def measure(name):
    if name == "wide":
        work = wide()
        timings = {"jaxprox": ours(work, None), "celer": coordinate_descent(work, celer.Lasso)}
    else:
        work = coding()
        timings = {
            "jaxprox, jp.batched": ours(work, jp.batched),
            "jaxprox, jax.vmap": ours(work, jax.vmap),
            "scikit-learn": coordinate_descent(work, Lasso, precompute=True, max_iter=10**6),
        }
    timings["JAXopt FISTA"] = fista(work)
    reference = next(iter(timings.values())).seconds
    return [
        (
            solver,
            f"{1e3 * timing.seconds:.0f}",
            f"{timing.seconds / reference:.2f}",
            f"{timing.first_seconds:.1f}",
            f"{work.gap(timing.result):.1e}",
            "yes" if work.gap(timing.result) <= GAP else "NO",
        )
        for solver, timing in timings.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("workloads", nargs="*", help="wide, coding, or by default both")
    names = parser.parse_args().workloads or ["wide", "coding"]
    if unknown := set(names) - {"wide", "coding"}:
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header = ("solver", "ms", "over jaxprox", "first call, s", "gap", "passes")
    for name in names:
        report(f"lasso_{name}", header, measure(name))


if __name__ == "__main__":
    main()
