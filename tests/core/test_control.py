"""Under `vmap`, gathering the members that have work left changes no member's result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.core.control import gathered, thinning_while


def divisions(x, divisor):
    """How often x is divided before it is at most one."""

    def divide(state, divisor):
        return state[0] / divisor, state[1] + 1

    return thinning_while(lambda s, _: s[0] > 1, divide, (x, 0), divisor, stride=3)[1]


@pytest.mark.parametrize("slow", [0, 1, 8, 9, 64])
def test_each_member_of_a_thinning_loop_takes_its_own_steps(back_end, rng, slow):
    steps = rng.permutation(np.r_[rng.integers(10, 30, slow), rng.integers(0, 6, 64 - slow)])
    divisors = rng.choice([2.0, 4.0], 64)
    assert jax.vmap(divisions)(divisors**steps, divisors).tolist() == steps.tolist()


@pytest.mark.parametrize("shape", [(), (5,), (3, 40), (40, 3)])
def test_a_thinning_loop_takes_any_batches(back_end, rng, shape):
    steps = rng.geometric(0.2, shape)
    found = jnp.vectorize(divisions, excluded={1})(2.0**steps, 2.0)
    np.testing.assert_array_equal(found, steps)


@pytest.mark.parametrize("back_end", ["jax"], indirect=True)
def test_a_batch_does_not_follow_its_slowest_member(back_end):
    widths = []

    def step(x):
        @jax.custom_batching.custom_vmap
        def halve(x):
            return x / 2

        @halve.def_vmap
        def record(width, _, x):
            jax.debug.callback(lambda _: widths.append(width), x)
            return x / 2, True

        return halve(x)

    starts = jnp.full(64, 8.0).at[17].set(2.0**30)
    ends = jax.vmap(lambda x: thinning_while(lambda x: x > 1, step, x, stride=3))(starts)
    jax.effects_barrier()
    assert (ends == 1).all()
    assert widths == [64] * 3 + [8] * 27


@pytest.mark.parametrize("often", [False, True])
@pytest.mark.parametrize("count", [0, 3, 9, 64])
def test_only_the_members_that_need_it_are_updated(rng, count, often):
    needed, values, shifts = rng.permutation(64) < count, *rng.normal(size=(2, 64))

    def update(needed, value, shift):
        return gathered(needed, lambda _, v, s, t: v + s * t, value, shift, 2.0, often=often)

    found = jax.jit(jax.vmap(update))(needed, values, shifts)
    np.testing.assert_allclose(found, values + 2 * needed * shifts)
