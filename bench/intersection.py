"""Projection onto 500 balls and 500 halfspaces in 100 dimensions, beside Dykstra's method.

    python -m bench.intersection

Every answer must lie within 1e-6 of the reference in the max norm. The reference is jaxprox's
answer at a tolerance of 1e-11, whose optimality conditions are checked here in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import jaxprox as jp
from bench.harness import report, timed

COUNT, SIZE, ERROR, SWEEPS = 500, 100, 1e-6, 100_000


def workload():
    """Each set holds the origin, at a depth uniform in (0, 1)."""
    rng = np.random.default_rng(0)
    centers, normals = rng.standard_normal((2, COUNT, SIZE))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    radii = np.linalg.norm(centers, axis=1) + rng.uniform(size=COUNT)
    return 3 * rng.standard_normal(SIZE), (radii, centers), (normals, rng.uniform(size=COUNT))


def check(x, point, balls, halfspaces):
    """x must be feasible, and `point − x` a nonnegative sum of the active sets' normals."""
    (radii, centers), (normals, offsets) = balls, halfspaces
    heights = np.r_[np.linalg.norm(x - centers, axis=1) - radii, normals @ x - offsets]
    active = np.r_[x - centers, normals][heights > -1e-9]
    assert heights.max() < 1e-10 and nnls(active.T, point - x)[1] < 1e-8


@jax.jit
def project(point, balls, halfspaces, tol):
    sets = jp.Intersection(jax.vmap(jp.Ball)(*balls), jax.vmap(jp.Halfspace)(*halfspaces))
    return jp.solve(jp.AddQuadratic(sets, 1.0, point), point, tol=tol).x


@jax.jit
def dykstra(point, balls, halfspaces, reference):
    """Cyclic sweeps until the reference is near, which spares the method a stopping rule."""

    def onto_ball(x, ball):
        radius, center, correction = ball
        offset = x + correction - center
        nearest = center + offset * jnp.minimum(1, radius / jnp.linalg.norm(offset))
        return nearest, x + correction - nearest

    def onto_halfspace(x, halfspace):
        normal, offset, height = halfspace
        above = jnp.maximum(normal @ x + height - offset, 0)
        return x + (height - above) * normal, above

    def sweep(state):
        x, corrections, heights, count = state
        x, corrections = jax.lax.scan(onto_ball, x, (*balls, corrections))
        x, heights = jax.lax.scan(onto_halfspace, x, (*halfspaces, heights))
        return x, corrections, heights, count + 1

    def far(state):
        return (jnp.max(jnp.abs(state[0] - reference)) > ERROR) & (state[-1] < SWEEPS)

    return jax.lax.while_loop(far, sweep, (point, jnp.zeros((COUNT, SIZE)), jnp.zeros(COUNT), 0))[0]


def main():
    jax.config.update("jax_enable_x64", True)
    problem = workload()
    timings = {"jaxprox": timed(lambda: project(*problem, ERROR))}
    reference = np.asarray(project(*problem, 1e-11))
    check(reference, *problem)
    timings["Dykstra, compiled"] = timed(lambda: dykstra(*problem, reference))
    rows = [
        (name, f"{1e3 * seconds:.0f}", f"{first:.1f}", f"{np.abs(x - reference).max():.1e}")
        for name, (x, seconds, first) in timings.items()
    ]
    report("intersection", ("solver", "ms", "first call, s", "error"), rows)


if __name__ == "__main__":
    main()
