"""Classic convex nonsmooth test problems, with their usual starts and known optima."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp


class Classic(NamedTuple):
    fn: Callable
    start: np.ndarray
    optimum: float


def largest(*pieces):
    return jnp.max(jnp.stack(pieces))


def cb(first):
    return lambda x: largest(first(x), (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0]))


def dem(x):
    return largest(5 * x[0] + x[1], -5 * x[0] + x[1], x @ x + 4 * x[1])


def ql(x):
    return x @ x + 10 * largest(0 * x[0], 4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1])


def rosen_suzuki(x):
    a, b, c, d = x
    return (x @ x + c**2 - 5 * a - 5 * b - 21 * c + 7 * d) + 10 * largest(
        0 * a,
        x @ x + a - b + c - d - 8,
        x @ x + b**2 + d**2 - a - d - 10,
        x @ x - d**2 + 2 * a - b - d - 5,
    )


ALTERNATING = np.arange(1.0, 21) * np.repeat([1, -1], 10)
CLASSICS = {
    "CB2": Classic(cb(lambda x: x[0] ** 2 + x[1] ** 4), np.array([1, -0.1]), 1.9522245),
    "CB3": Classic(cb(lambda x: x[0] ** 4 + x[1] ** 2), np.array([2.0, 2]), 2),
    "DEM": Classic(dem, np.array([1.0, 1]), -3),
    "QL": Classic(ql, np.array([-1.0, 5]), 7.2),
    "LQ": Classic(lambda x: jnp.maximum(x @ x - 1, 0) - x.sum(), np.full(2, -0.5), -(2**0.5)),
    "Mifflin 1": Classic(lambda x: 20 * jnp.maximum(x @ x - 1, 0) - x[0], np.array([0.8, 0.6]), -1),
    "Rosen-Suzuki": Classic(rosen_suzuki, np.zeros(4), -44),
    "MAXQ": Classic(lambda x: jnp.max(x**2), ALTERNATING, 0),
    "MAXL": Classic(lambda x: jnp.max(jnp.abs(x)), ALTERNATING, 0),
    "Goffin": Classic(lambda x: 50 * jnp.max(x) - x.sum(), np.arange(1, 51) - 25.5, 0),
}

# Functions of two variables with no minimum, and the statuses that are right for them.
_UNFINISHED = {jp.Status.STALLED, jp.Status.MAX_STEPS}
UNSOLVABLE = {
    "maximum": (jnp.max, {jp.Status.DUAL_INFEASIBLE}),
    "groove": (lambda x: x[0] + jnp.abs(x[1]), {jp.Status.DUAL_INFEASIBLE}),
    "logarithm": (lambda x: -jnp.log(x).sum(), _UNFINISHED),
    "nan": (lambda x: jnp.nan * x.sum(), {jp.Status.INVALID_INPUT}),
    "nan later": (lambda x: jnp.where(x[0] < 0.5, jnp.nan, jnp.abs(x).sum()), _UNFINISHED),
}


def one_of(functions, index):
    """One function as a traced choice among several, so that all share a compiled program."""
    choice = np.array([index])
    return lambda x: jax.lax.switch(jnp.asarray(choice)[0], functions, x)


def black_box(name):
    """A problem of either table, as a choice among all those of its size."""
    size = CLASSICS[name].start.size if name in CLASSICS else 2
    alike = {other: c.fn for other, c in CLASSICS.items() if c.start.size == size}
    if size == 2:
        alike |= {other: fn for other, (fn, _) in UNSOLVABLE.items()}
    return jp.Nonsmooth(one_of(list(alike.values()), list(alike).index(name)))
