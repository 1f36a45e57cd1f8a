"""The forms that a cone program may take, and its errors."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxprox as jp
from tests import back_ends
from tests.conic.helpers import MIXED, generate
from tests.variants import full

DISC = None, [3.0, 4.0], -np.eye(3, 2, -1), [1.0, 0.0, 0.0], jp.Cones(second_order=(3,))


def test_sparse_matrices_give_the_planted_solution(rng):
    program, x = generate(rng, density=0.1)
    P, A = (program.pop(name) for name in "PA")
    for form, solve in (
        (scipy.sparse.csc_array, jp.solve_conic),
        (BCOO.fromdense, jax.jit(jp.solve_conic)),
    ):
        sol = solve(P=form(P), A=form(A), cones=MIXED, **program)
        assert sol.success
        np.testing.assert_allclose(sol.x, x, atol=1e-4)


def test_a_linear_function_serves_as_a_matrix():
    P, q, A, b, cones = DISC
    np.testing.assert_allclose(jp.solve_conic(P, q, lambda x: A @ x, b, cones).x, [-0.6, -0.8])


def test_flat_cones_alone_are_a_qp(rng):
    cones = jp.Cones(2, 6)
    program, x = generate(rng, cones, n=5)
    sol = jp.solve_conic(**program, cones=cones)
    np.testing.assert_allclose(sol.x, x, atol=1e-8)
    np.testing.assert_allclose(sol.s, program["b"] - program["A"] @ x, atol=1e-8)


def test_a_mesh_spreads_the_batch_and_a_history_ends_at_the_solution(rng):
    q, mesh = rng.normal(size=(7, 2)), jax.make_mesh((3,), ("batch",), devices=jax.devices()[:3])
    sol = jp.solve_conic(None, q, *DISC[2:], mesh=mesh, history=True)
    norms = np.linalg.norm(q, axis=1)
    np.testing.assert_allclose(sol.x, -q / norms[:, None], atol=1e-7)
    last = np.asarray(sol.history.value)[np.arange(7), np.asarray(sol.steps)]
    np.testing.assert_allclose(last, -norms, atol=1e-7)


@pytest.mark.parametrize("kernels", ["native", *full("jax")])
def test_the_program_does_not_grow_with_the_number_of_cones(kernels):
    def operations(count):
        cones = jp.Cones(0, 0, (3,) * count, (2,) * count, count, np.linspace(0.1, 0.9, count))

        def value(A, b):
            return jp.solve_conic(None, np.ones(4), A, b, cones).x.sum()

        lowered = jax.jit(jax.grad(value)).lower(np.ones((cones.rows, 4)), np.ones(cones.rows))
        return lowered.as_text().count("\n")

    with back_ends.using(kernels):
        assert operations(200) <= 1.05 * operations(5)


@pytest.mark.parametrize(
    ("sizes", "error", "message"),
    [
        ({"zero": -1}, ValueError, "zero"),
        ({"second_order": 3}, TypeError, "second_order must list"),
        ({"semidefinite": (0,)}, ValueError, "semidefinite"),
        ({"power": (1.0,)}, ValueError, "strictly between"),
        ({"second_order": (4,)}, ValueError, "A has 3 rows, but the cones take 4"),
    ],
)
def test_wrong_cones_raise(sizes, error, message):
    with pytest.raises(error, match=message):
        jp.solve_conic(*DISC[:4], jp.Cones(**sizes))


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="cones must be"):
        jp.solve_conic(*DISC[:4], {"q": [3]})
    with pytest.raises(ValueError, match=r"\bb\b"):
        jp.solve_conic(*DISC[:3], [1.0, 0.0], DISC[4])
    with pytest.raises(TypeError, match="solve_conic"):
        jp.solve_conic(*DISC, init=np.zeros(2))
