"""The linear system behind every interior-point step and every derivative.

    (P + diag(proximal)) dx + Cᵀ net(dz) = force
              ±C dx − dz / weight       = shift      for each side of a row

Eliminating dz leaves `P + diag(proximal) + Cᵀ diag(weights) C`, which is positive definite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon
from jaxprox.qp.program import Matrices, both_sides, net
from jaxprox_kernels.krylov import conjugate_gradient
from jaxprox_kernels.reductions import summarise

Solver = Callable[[Array], Array]

# Rounding units of its own size that are added to the diagonal, so that pivots stay positive.
_PIVOT_GUARD = 8
# Refinement goes on while a round shrinks the error by this factor, up to a number of rounds.
_REFINEMENT_GAIN = 0.5
_REFINEMENT_ROUNDS = 8
# Each round of conjugate gradients shrinks the error by this factor, or ends after so many steps.
_KRYLOV_GAIN = 1e-4
_KRYLOV_STEPS = 2000


class _Refinement(NamedTuple):
    dx: Array
    dz: Array
    residual: Array
    error: Array
    gaining: Array
    rounds: Array


class NewtonSystem(NamedTuple):
    """The system above, factored.

    Attributes:
        weights: Of shape (2, rows), and zero for a side that is absent.
        unit: The natural size of each entry of `force`.
    """

    matrices: Matrices
    proximal: Array
    weights: Array
    unit: Array
    condensed: Solver

    @staticmethod
    def of(matrices: Matrices, proximal: Array, weights: Array, unit: Array) -> "NewtonSystem":
        solver = condensed_solver(matrices, proximal, weights[0] + weights[1], unit)
        return NewtonSystem(matrices, proximal, weights, unit, solver)

    def solve(
        self, force: Array, shift: Array, accuracy: Array | float
    ) -> tuple[Array, Array, Array]:
        """dx, dz and the first equation's residual, refined down to `accuracy` in its units.

        Large weights magnify the error of dx in dz. So dz is corrected along with dx, which keeps
        the second equation exact, and is never computed afresh.
        """
        matrices = self.matrices

        def refine(state: _Refinement) -> _Refinement:
            correction = self.condensed(state.residual)
            dx = state.dx + correction
            dz = state.dz + self.weights * both_sides(matrices.rows(correction))
            residual = force - matrices.curve(dx) - self.proximal * dx - matrices.combine(net(dz))
            (error,) = summarise([abs(residual) / self.unit])
            gaining = (error > accuracy) & (error < _REFINEMENT_GAIN * state.error)
            return _Refinement(dx, dz, residual, error, gaining, state.rounds + 1)

        dz = -self.weights * shift
        residual, unknown = force - matrices.combine(net(dz)), jnp.asarray(jnp.inf, force.dtype)
        state = _Refinement(jnp.zeros_like(force), dz, residual, unknown, True, jnp.int32(0))  # type: ignore[arg-type]
        state = jax.lax.while_loop(
            lambda state: state.gaining & (state.rounds < _REFINEMENT_ROUNDS), refine, state
        )
        return state.dx, state.dz, state.residual


def condensed_solver(matrices: Matrices, proximal: Array, weights: Array, unit: Array) -> Solver:
    """An approximate inverse of `P + diag(proximal) + Cᵀ diag(weights) C`, to be refined."""
    if matrices.dense:
        return _dense_solver(matrices, proximal, weights)
    if matrices.elimination is not None:
        return _sparse_solver(matrices, proximal, weights)
    return _iterative_solver(matrices, proximal, weights, unit)


def _dense_solver(matrices: Matrices, proximal: Array, weights: Array) -> Solver:
    n = matrices.variables
    matrix = jnp.zeros((n, n), weights.dtype) if matrices.P is None else matrices.P.entries  # type: ignore[attr-defined]
    for block, part in matrices.blocks(weights):
        matrix = matrix + block.entries.T @ (part[:, None] * block.entries)  # type: ignore[attr-defined]
    diagonal = proximal + (matrices.split(weights)[2] if matrices.boxed else 0)
    diagonal += _PIVOT_GUARD * epsilon(weights) * jnp.diagonal(matrix)
    factor = jax.lax.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((factor, True), rhs)


def _sparse_solver(matrices: Matrices, proximal: Array, weights: Array) -> Solver:
    """The rows of A and G stay in the system, where a dense one does no harm."""
    n, general = matrices.variables, sum(matrices.sizes[1:])
    guard = matrices.curvatures(proximal) + matrices.column_squares(weights)
    diagonal = proximal + _PIVOT_GUARD * epsilon(weights) * guard
    diagonal += weights[general:] if matrices.boxed else 0
    compliance = 1 / jnp.maximum(weights[:general], float(jnp.finfo(weights.dtype).tiny) ** 0.5)
    # A and G lie below the diagonal alone, so they count twice in the symmetric part.
    blocks = zip((matrices.P, matrices.A, matrices.G), (1, 2, 2), strict=True)
    stored = [share * block.entries.reshape(-1) for block, share in blocks if block is not None]  # type: ignore[attr-defined]
    solve = matrices.elimination.factor(jnp.concatenate([diagonal, -compliance, *stored]))  # type: ignore[union-attr]
    return lambda rhs: solve(jnp.pad(rhs, (0, general)))[:n]


def _iterative_solver(matrices: Matrices, proximal: Array, weights: Array, unit: Array) -> Solver:
    diagonal = matrices.curvatures(unit) + proximal + matrices.column_squares(weights)

    def apply(scaled: Array) -> Array:
        x = scaled / unit
        image = matrices.curve(x) + proximal * x + matrices.combine(weights * matrices.rows(x))
        return image / unit

    def solve(rhs: Array) -> Array:
        tol = _KRYLOV_GAIN * jnp.linalg.norm(rhs / unit)
        scaled = conjugate_gradient(
            apply, rhs / unit, lambda r: r * unit**2 / diagonal, tol, _KRYLOV_STEPS
        )
        return scaled / unit

    return solve
