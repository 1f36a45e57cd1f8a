"""Default step sizes. Those of `Multipliers` grow only as far as progress needs.

A long step makes the outer iteration fast and its subproblem hard. The step for the multipliers and
the step for the variables are therefore kept apart, and each grows when its own residual lags.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import epsilon

# A step that leaves more than this share of the residual prompts a look for the cause.
SLOW = 0.5
# The first step for the multipliers, in units of the problem's own steps.
_FIRST = 30.0
# The first weight of the proximal term, as a power of the rounding unit: too small to cost a step.
_FIRST_DIGITS = 0.7
# By whether Newton systems are factored: the contraction to aim at, and the most growth in a step.
# Conjugate gradients pay for every digit of stiffness, and a factorisation does not.
_AIM = {True: 0.003, False: 0.1}
_GROWTH = {True: 30.0, False: 5.0}
# The share of the stiffness that is kept after a subproblem that could not be finished.
_RELIEF = 0.3


class Control(NamedTuple):
    """Step sizes in the problem's own metric, and the residuals after the last step.

    Attributes:
        stiffness: The step for the multipliers.
        damping: The weight of the proximal term: the reciprocal of the step for the variables.
        violation: The length of the primal residual.
        drag: The length of the proximal term's gradient, which is left as a dual residual.
    """

    stiffness: Array
    damping: Array
    violation: Array
    drag: Array

    @staticmethod
    def first(dtype: jnp.dtype) -> "Control":
        """The steps with which a solve starts."""
        return Control(
            *jnp.array([_FIRST, epsilon(dtype) ** _FIRST_DIGITS, jnp.inf, jnp.inf], dtype)
        )

    def after(
        self, violation: Array, drag: Array, floor: Array, hard: Array, dense: bool
    ) -> "Control":
        """The next steps, after a subproblem that may have been too `hard` to finish.

        A residual below `floor` is rounding, which no step size can remove.
        """

        def growth(now: Array, before: Array) -> Array:
            # With no earlier residual to compare, the first step is taken to have lagged.
            contraction = jnp.where(jnp.isinf(before), 1, now / before)
            return jnp.where(now > floor, jnp.clip(contraction / _AIM[dense], 1, _GROWTH[dense]), 1)

        rounding = epsilon(violation)
        stiffness = self.stiffness * jnp.where(hard, _RELIEF, growth(violation, self.violation))
        damping = self.damping / jnp.where(
            drag > _AIM[dense] * violation, growth(drag, self.drag), 1
        )
        return Control(
            jnp.clip(stiffness, 1, 1 / rounding),
            jnp.maximum(damping, rounding**1.5),
            violation,
            drag,
        )


def growing(step: Array, like: Array) -> Array:
    """The default c of a proximal point method at a step, in units of the problem's own steps."""
    return jnp.minimum(10.0 ** (step + 1).astype(like.dtype), stiffest(like))


def stiffest(like: Array) -> float:
    """The curvature, beside the objective's, past which a Newton system loses too many digits."""
    return epsilon(like) ** -0.6
