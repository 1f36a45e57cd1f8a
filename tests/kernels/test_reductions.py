"""Reductions in one pass against separate ones."""

import math

import jax
import numpy as np
import pytest

from jaxprox_kernels.reductions import split_products, summarise


def test_arrays_of_any_shapes_are_reduced_together(rng):
    a, b = rng.normal(size=(2, 50)), rng.normal(size=7)
    found = summarise([a, -abs(b), b[:0], np.array([1, np.nan])], [a, b])
    np.testing.assert_allclose(found, [a.max(), 0, 0, np.inf, a.sum(), b.sum()])


@pytest.mark.quick
def test_an_accurate_sum_survives_cancellation_and_an_optimising_compiler(rng):
    large = 1e12 * rng.normal(size=300)
    terms = rng.permutation(np.concatenate([large, -large, rng.normal(size=300)]))
    lowered = jax.jit(lambda terms: summarise(accurate_sums=[terms])).lower(terms)
    (found,) = lowered.compile({"xla_backend_optimization_level": 3})(terms)
    assert abs(terms.sum() - math.fsum(terms)) > 1e-5
    assert abs(found - math.fsum(terms)) < 1e-12


def test_split_products_hold_what_a_plain_product_rounds_away(rng):
    a, b = rng.normal(size=(2, 100)).astype(np.float32)
    leading, trailing = (np.asarray(part, float) for part in jax.jit(split_products)(a, b))
    np.testing.assert_allclose(leading + trailing, a.astype(float) * b, rtol=1e-10)
