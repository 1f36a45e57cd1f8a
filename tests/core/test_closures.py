"""Callables compare by their program, and their captured values are leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.core.closures import Closure

pytestmark = pytest.mark.quick
VECTOR = jax.ShapeDtypeStruct((2,), np.float64)


def test_fresh_lambdas_over_new_values_share_a_structure_and_keep_their_values():
    def make(array, number, index):
        return Closure(lambda x: number * jax.nn.relu(array * x)[index], VECTOR)

    first, second = make(np.ones(2), 2.0, np.array([0])), make(np.full(2, 3.0), 5.0, np.array([1]))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    apply = jax.jit(lambda closure: closure(jnp.array([1.0, 10.0])))
    assert (apply(first).item(), apply(second).item()) == (2, 150)


def test_programs_that_differ_only_in_a_derivative_rule_are_not_confused():
    def make(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: slope * tangent)
        return Closure(same, VECTOR)

    assert jax.tree.structure(make(1.0)) != jax.tree.structure(make(2.0))


def test_a_captured_tracer_is_differentiated():
    gradient = jax.grad(lambda a: Closure(lambda x: jnp.sum(a * x), VECTOR)(jnp.array([1.0, 2.0])))
    assert gradient(jnp.zeros(2)).tolist() == [1, 2]
