"""Maximising the dual function, by semismooth Newton or by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon
from jaxprox.inner.line_search import line_search
from jaxprox.inner.quasi_newton import Inverse
from jaxprox.inner.separable.dual import Dual, Position, Sample

# From a sample and its gradient to whether that is near enough to the maximum.
Criterion = Callable[[Sample, Array], Array]

# By solver: the limit on steps, and how many in a row may gain nothing before rounding is blamed.
STEPS = {"newton": 60, "lbfgs": 1000}
_IDLE_STEPS = {"newton": 2, "lbfgs": 30}
_PAIRS = 20


class Ascent(NamedTuple):
    """Where a maximisation ended. If it is neither accurate nor exhausted, rounding stopped it."""

    sample: Sample
    steps: Array
    accurate: Array
    exhausted: Array


class _State(NamedTuple):
    """Where the maximisation stands.

    Attributes:
        model: The sample from which to take the next direction. Only the first is not `sample`.
        gradient: That of the model.
        least: The squared length of the shortest gradient so far.
    """

    sample: Sample
    model: Sample
    gradient: Array
    inverse: Inverse | None
    least: Array
    steps: Array
    idle_steps: Array
    accurate: Array


def maximise(
    dual: Dual,
    start: Sample,
    model: Sample,
    accurate: Criterion,
    solver: str,
) -> Ascent:
    """Take steps until a sample and its gradient are `accurate`, or none can be better."""
    floor = dual.floor

    def held(sample: Sample, gradient: Array) -> Array | None:
        """The multipliers that a gradient step would take to their bound."""
        return None if floor is None else sample.p + gradient / dual.weights <= floor

    def projected(sample: Sample, gradient: Array) -> Array:
        return (
            gradient if floor is None else jnp.maximum(gradient, (floor - sample.p) * dual.weights)
        )

    def direction_of(state: _State) -> Position:
        model, gradient = state.model, state.gradient
        bound = held(model, gradient)
        if state.inverse is None:
            return dual.newton(model, gradient, bound)
        if bound is None:
            return dual.along(model, state.inverse(gradient))
        move = state.inverse(jnp.where(bound, 0, gradient))
        return dual.along(model, jnp.where(bound, -model.p, move))

    def step(state: _State) -> _State:
        current, direction = state.sample, direction_of(state)
        sample, length = _search(dual, current, state.model.position, direction)
        gradient = dual.gradient(sample)
        inverse = state.inverse
        if inverse is not None:
            moved = sample.p != current.p
            before, after = (jnp.where(moved, -g, 0) for g in (state.gradient, gradient))
            inverse = inverse.updated(sample.p - current.p, before, after)
        residual = projected(sample, gradient)
        squared = jnp.sum(residual**2 / dual.weights)
        rose = sample.value > current.value + 10 * epsilon(gradient) * _size(current)
        # A short step has met a kink, which changes the next direction however little it gained.
        idleness = jnp.where(length == 1, 1, jnp.where(length == 0, _IDLE_STEPS[solver], 0.2))
        idle_steps = jnp.where(rose | (squared < 0.5 * state.least), 0, state.idle_steps + idleness)
        return _State(
            sample,
            sample,
            gradient,
            inverse,
            jnp.minimum(state.least, squared),
            state.steps + 1,
            idle_steps.astype(gradient.dtype),
            accurate(sample, residual),
        )

    def unfinished(state: _State) -> Array:
        busy = (state.idle_steps < _IDLE_STEPS[solver]) & (state.steps < STEPS[solver])
        return busy & ~state.accurate

    inverse = None
    if solver == "lbfgs":
        model, inverse = start, Inverse.of(1 / dual.diagonal(start), _PAIRS)
    zero, done = jnp.zeros_like(start.value), jnp.asarray(start.p.size == 0)
    first = _State(
        start, model, dual.gradient(model), inverse, zero + jnp.inf, jnp.int32(0), zero, done
    )
    last = first if start.p.size == 0 else jax.lax.while_loop(unfinished, step, first)
    exhausted = (last.steps >= STEPS[solver]) & ~last.accurate
    return Ascent(last.sample, last.steps, last.accurate, exhausted)


def _search(
    dual: Dual, start: Sample, origin: Position, direction: Position
) -> tuple[Sample, Array]:
    """A higher sample along a direction, which bends at the bounds on p; and the length taken."""
    floor = dual.floor

    def rate(sample: Sample) -> Array:
        if floor is None:
            return dual.rate(sample, direction)
        blocked = (sample.p <= floor) & (direction.p < 0)
        return dual.rate(sample, direction._replace(p=jnp.where(blocked, 0, direction.p)))

    def along(length: Array) -> tuple[Sample, Array, Array]:
        guess = jax.tree.map(lambda at, move: at + length * move, origin, direction)
        sample = dual.at(guess if floor is None else guess._replace(p=jnp.maximum(guess.p, floor)))
        return sample, -sample.value, -rate(sample)

    return line_search(along, start, -start.value, -rate(start), _size(start))


def _size(sample: Sample) -> Array:
    """The size of the numbers that make up a value."""
    p, force, x, z = (jnp.abs(part) for part in sample.position)
    return jnp.abs(sample.value) + force @ x + p @ z
