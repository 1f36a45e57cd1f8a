"""Proofs that a program has no solution, read from the direction in which its iterates run away."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import max_norm
from jaxprox.qp.program import Program
from jaxprox.qp.residuals import nonzero
from jaxprox.qp.scaling import Units

# By the width of the dtype in bytes: how nearly a certificate's equations must hold...
_DEFECT = {4: 1e-5, 8: 1e-9}
# ...and the least ratio of its gain to its defect. It rules out every solution up to this many
# times the size of the current iterate.
_REACH = {4: 1e3, 8: 1e6}


class Certificate(NamedTuple):
    """A direction with a max norm of one, and whether it proves anything."""

    direction: Array
    holds: Array


def infeasibility(program: Program, units: Units, x: Array, dw: Array) -> Certificate:
    """Farkas's multipliers: `Cᵀw = 0` and `boundᵀw < 0`."""
    w = program.admissible(dw)
    w /= nonzero(max_norm(w))
    defect = max_norm(program.matrices.combine(w) * units.x)
    gains = -program.bound(w) * w
    return Certificate(w, _convincing(defect, max_norm(w * units.row), gains, x / units.x))


def unboundedness(program: Program, units: Units, dx: Array) -> Certificate:
    """A ray that stays feasible, with `Pd = 0` and `qᵀd < 0`."""
    matrices = program.matrices
    ray = dx / nonzero(max_norm(dx))
    rows = matrices.rows(ray)
    blocked = jnp.where(jnp.isfinite(program.bound(rows)), rows, 0)
    # Curvature is judged against P alone: however small it is beside q, it stops the ray.
    curvature = nonzero(max_norm(matrices.curvatures(ray) * units.x**2))
    defect = max_norm((blocked / units.row, matrices.curve(ray) * units.x / curvature))
    gains = -program.q * ray / units.cost
    return Certificate(ray, _convincing(defect, max_norm(ray / units.x), gains, defect * 0))


def _convincing(defect: Array, size: Array, gains: Array, iterate: Array) -> Array:
    width = defect.dtype.itemsize
    gain, reach = jnp.sum(gains), _REACH[width] * jnp.maximum(max_norm(iterate), 1)
    clear = gain > _DEFECT[width] * jnp.maximum(jnp.sum(jnp.abs(gains)), size)
    return clear & (defect <= _DEFECT[width] * size) & (reach * defect <= gain)
