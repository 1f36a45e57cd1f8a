"""All 1,024 partial steps of a bound-constrained logistic regression, beside a loop of L-BFGS-B.

Run `python -m bench.partial_steps`. It also measures time and memory against the number of subsets.
"""

import functools
import os
import resource

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import jaxprox as jp
from bench.harness import report, timed

VARIABLES, BOUND, STEP, ACCURACY = 10, 1.0, 1.0, 1e-6


def margins(samples):
    """Rows of features times their labels, from a noisy linear model."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(samples, VARIABLES))
    labels = np.sign(features @ rng.normal(size=VARIABLES) + rng.logistic(size=samples))
    return features * labels[:, None]


def residual(rows, masks, points):
    """The worst projected gradient over the subsets, recomputed in NumPy."""
    gradients = -expit(-points @ rows.T) @ rows + masks * points / STEP
    return np.abs(points - np.clip(points - gradients, -BOUND, BOUND)).max()


def ours(rows, masks, mesh=None):
    f = jp.Smooth(lambda x: jnp.sum(jnp.logaddexp(0, -(rows @ x)))) + jp.Box(-BOUND, BOUND)
    return jp.partial_prox(f, np.zeros(VARIABLES), masks, STEP, tol=ACCURACY, mesh=mesh).x


def scipy_loop(rows, masks):
    def objective(x, weights):
        margin = rows @ x
        value = np.logaddexp(0, -margin).sum() + 0.5 * weights @ x**2
        return value, weights * x - expit(-margin) @ rows

    settings = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": ACCURACY, "ftol": 0}}
    start, bounds = np.zeros(VARIABLES), [(-BOUND, BOUND)] * VARIABLES
    return np.array(
        [minimize(objective, start, (m / STEP,), bounds=bounds, **settings).x for m in masks]
    )


def against_scipy():
    masks, table = jp.subsets.all(VARIABLES), []
    mesh = jax.make_mesh((jax.device_count(),), ("subsets",))
    for samples in (50, 200, 1000):
        rows = margins(samples)
        one, every = (timed(functools.partial(ours, rows, masks, m), 15) for m in (None, mesh))
        theirs = timed(functools.partial(scipy_loop, rows, masks), 3)
        errors = [residual(rows, masks, np.asarray(run.result)) for run in (one, every, theirs)]
        times = [f"{1e3 * run.seconds:.0f}" for run in (theirs, one, every)]
        ratios = [f"{theirs.seconds / run.seconds:.1f}" for run in (one, every)]
        table.append([samples, *times, *ratios, f"{max(errors):.0e}", f"{one.first_seconds:.1f}"])
    devices = "one device", f"{mesh.size} devices"
    header = [
        "samples",
        "SciPy, ms",
        *(f"{d}, ms" for d in devices),
        *(f"ratio, {d}" for d in devices),
    ]
    report("partial_steps", [*header, "worst residual", "first call, s"], table)


def against_count():
    rows, table = margins(200), []
    for count in (1024, 8192, 65536):
        masks = np.asarray(jp.subsets.random(0, VARIABLES, count))
        run = timed(lambda masks=masks: ours(rows, masks), repeats=3)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        error = residual(rows, masks[-1024:], np.asarray(run.result[-1024:]))
        table.append([count, f"{1e6 * run.seconds / count:.0f}", f"{peak:.2f}", f"{error:.0e}"])
    report("partial_steps_scaling", ["K", "µs a subset", "peak memory, GB", "residual"], table)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    against_scipy()
    against_count()
