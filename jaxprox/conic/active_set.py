"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), with a proximal term.

It serves a dense program with a definite P. Only the rows take part: their values are
`Cx = level − Mw` with `M = CP⁻¹Cᵀ`. A step is a semismooth Newton step of the proximal method of
multipliers. It solves for the multipliers of a guess at the active rows, then drops all those of
the wrong sign and adds all the rows that are violated. So it takes about ten steps at any size,
each one product and one factorisation, and the members of a batch move together.

It proves nothing, and may cycle. Its point is checked like any other, and if that fails the
interior-point method takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.conic.program import Matrices, QPPoint
from jaxprox.conic.residuals import Checked, TerminationCheck, nonzero
from jaxprox.conic.scaling import Scaling
from jaxprox.core.arrays import epsilon
from jaxprox.core.driver import Report
from jaxprox.core.linear import stored_entries

# It gives up after this many steps. Few programs that it can solve need more.
_MOST_STEPS = 12
# The dual regularisation, beside M's diagonal of ones: at first, its factor at each step, and a
# further one for each step in a row that leaves the active rows as they are.
_REGULARISATION, _DECAY, _SETTLED_DECAY = 0.1, 0.5, 1e-3
# A row is left alone if it is violated by less than this share of the tolerance...
_TOLERANCE_SHARE = 0.1
# ...or by less than this many rounding units of its bound.
_ROUNDING = 8
# Rounds of iterative refinement on the user's own data.
_ROUNDS = 2


def suits_active_set(matrices: Matrices) -> bool:
    """Whether the method is worth a try, as far as shapes can tell."""
    return matrices.dense and matrices.P is not None and matrices.row_count > 0


class Whitening(NamedTuple):
    """What the method needs of the matrices alone. It holds NaN unless P is definite.

    Attributes:
        root: R, with `RᵀR = P⁻¹`.
        whitened: `CRᵀ`, with rows of length one.
        scaling: That in which P and M have a diagonal of ones.
    """

    root: Array
    whitened: Array
    scaling: Scaling

    @staticmethod
    def of(matrices: Matrices) -> "Whitening":
        P = stored_entries(matrices.P)
        factor = jax.lax.linalg.cholesky(P, symmetrize_input=False)
        root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(P), dtype=P.dtype), lower=True)
        whitened = jax.vmap(matrices.C_times, out_axes=1)(root)
        row = jnp.sqrt(nonzero(jnp.sum(whitened**2, axis=1)))
        scaling = Scaling(jax.lax.rsqrt(jnp.diagonal(P)), row, jnp.ones((), P.dtype))
        return Whitening(root, whitened / row[:, None], scaling)

    @property
    def definite(self) -> Array:
        return jnp.isfinite(self.root[-1, -1])


class Guess(NamedTuple):
    """The rows that the next step takes to be active, in the scaling of M.

    Attributes:
        side: 1 for a row at its upper bound, −1 at its lower, and 0 for a free row.
        urgency: If there is no room for them all, those with the most come first.
        settled: How many steps in a row have left `side` as it was.
    """

    w: Array
    side: Array
    urgency: Array
    settled: Array
    steps: Array
    ended: Array


class ActiveSet(NamedTuple):
    """The method, on one program. Its vectors are in the scaling of M.

    Attributes:
        level: The values of the rows at the unconstrained minimiser.
        allowance: How far each may pass its bounds.
    """

    check: TerminationCheck
    whitening: Whitening
    level: Array
    lower: Array
    upper: Array
    allowance: Array

    @staticmethod
    def of(check: TerminationCheck, whitening: Whitening) -> "ActiveSet":
        program, unit = check.program, whitening.scaling.row
        size = jnp.minimum(jnp.abs(program.lower), jnp.abs(program.upper))
        size = jnp.where(jnp.isfinite(size), size, 0)
        allowance = _TOLERANCE_SHARE * check.tolerance.threshold(size, check.row_norms)
        allowance += _ROUNDING * epsilon(size) * size
        level = whitening.whitened @ (whitening.root @ -program.q)
        limits = program.lower / unit, program.upper / unit, allowance / unit
        return ActiveSet(check, whitening, level, *limits)

    def start(self, warm: QPPoint | None) -> Guess:
        """The rows that a warm start has active, or else those that the minimiser violates."""
        side, urgency = self._violated(self.level)
        w, none = jnp.zeros_like(side), jnp.int32(0)
        ended = ~self.whitening.definite | jnp.all(side == 0)
        if warm is None:
            return Guess(w, side, urgency, none, none, ended)
        w = warm.active * warm.w * self.whitening.scaling.row * ~ended
        used = jnp.any(w != 0)
        side, urgency = jnp.where(used, jnp.sign(w), side), jnp.where(used, abs(w), urgency)
        return Guess(w, side, urgency, 3 * used.astype(jnp.int32), none, ended)

    def step(self, guess: Guess) -> Guess:
        """Solve `(M + δI) w = level − bound + δ guess.w` on the active rows, and guess again."""
        least, dtype = self._least_regularisation, guess.w.dtype
        decay = _DECAY ** guess.steps.astype(dtype) * _SETTLED_DECAY ** guess.settled.astype(dtype)
        delta = jnp.maximum(_REGULARISATION * decay, least)
        solve, active = self._solver(guess, delta)
        w = solve(self.level - jnp.where(guess.side > 0, self.upper, self.lower) + delta * guess.w)

        whitened = self.whitening.whitened
        entering, violation = self._violated(self.level - whitened @ (w @ whitened))
        stays = active & ((w * guess.side > 0) | (self.lower == self.upper))
        side = jnp.where(active, guess.side * stays, entering)
        same = jnp.all(side == guess.side * active)
        exact = jnp.all(delta * abs(w - guess.w) <= self.allowance) | (delta <= least)
        urgency = jnp.where(active, abs(w), violation / jnp.maximum(delta, _REGULARISATION**2))
        settled, steps = same * (guess.settled + 1), guess.steps + 1
        return Guess(
            w * stays, side, urgency, settled, steps, same & exact | (steps >= _MOST_STEPS)
        )

    def report(self, guess: Guess) -> Report[Checked]:
        """The point of a guess, refined. It is the origin if P is not definite."""
        program, (root, whitened, scaling) = self.check.program, self.whitening
        solve, active = self._solver(guess, self._least_regularisation)
        matrices, target = program.matrices, program.bound(guess.side)

        def refined(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = point
            x -= (root @ (matrices.P_times(x) + program.q + matrices.CT_times(w))) @ root
            change = solve((matrices.C_times(x) - target) / scaling.row)
            return x - (change @ whitened) @ root, w + change / scaling.row

        start = jnp.zeros_like(program.q), active * guess.w / scaling.row
        x, w = jax.lax.fori_loop(0, _ROUNDS, refined, start)
        if matrices.boxed:
            x = jnp.where(matrices.split(active)[2], matrices.split(target)[2], x)
        w = jnp.where((program.lower == program.upper) | (w * guess.side >= 0), w, 0)
        x, w = (jnp.where(jnp.isfinite(part), part, 0) for part in (x, w))
        return self.check.report(QPPoint(x, w, active, x[:0]))

    @property
    def _least_regularisation(self) -> float:
        """It keeps the pivots of dependent rows positive."""
        return _ROUNDING * epsilon(self.level) * self.check.program.matrices.variables**0.5

    def _violated(self, level: Array) -> tuple[Array, Array]:
        """The side on which each row is outside its allowance, and its distance from its bounds."""
        violation = level - jnp.clip(level, self.lower, self.upper)
        return jnp.where(abs(violation) > self.allowance, jnp.sign(violation), 0), abs(violation)

    def _solver(self, guess: Guess, delta: Array | float) -> tuple[Callable[[Array], Array], Array]:
        """The inverse of `M + δI` on the guess's rows, and which of them there was room for."""
        n, equalities, _ = self.check.program.matrices.sizes
        room = min(n + equalities, guess.side.size)
        chosen, used, active = _most_urgent(guess, room)
        rows = self.whitening.whitened[chosen]
        gram = jnp.where(used & used[:, None], rows @ rows.T, 0)
        gram += delta * jnp.eye(room, dtype=gram.dtype)
        # The factorisation reads by columns, so it takes the transpose without a copy.
        factor = jax.lax.linalg.cholesky(gram.T, symmetrize_input=False)

        def solve(rhs: Array) -> Array:
            found = jax.scipy.linalg.cho_solve((factor, True), jnp.where(used, rhs[chosen], 0))
            return jnp.zeros_like(rhs).at[chosen].set(found, unique_indices=True)

        return solve, active


def _most_urgent(guess: Guess, room: int) -> tuple[Array, Array, Array]:
    """So many distinct rows, which of those the guess wants, and the wanted ones as a mask.

    Positive floats have the order of their bits. With a row's number in the last of them, one array
    of integers is sorted, which is several times faster than `top_k`.
    """
    count = guess.side.size
    last_bits = 2 ** count.bit_length() - 1
    bits = jax.lax.bitcast_convert_type(abs(guess.urgency).astype(jnp.float32), jnp.int32)
    keys = jnp.where(guess.side != 0, ~(bits | last_bits), 0) | jnp.arange(count, dtype=jnp.int32)
    first = jax.lax.sort(keys, is_stable=False)[:room]
    return first & last_bits, first < 0, (keys < 0) & (keys <= first[-1])
