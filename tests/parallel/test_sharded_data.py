"""One problem over eight devices has the answer of one, and each holds an eighth of its matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from sklearn.linear_model import Lasso, LogisticRegression

import jaxprox as jp
from tests.variants import full


def run_in_shares(fn, A, *others):
    """The result, once the compiled program is seen to hold no more of A than its share."""
    program = jax.jit(fn).lower(A, *others).compile()
    memory = program.memory_analysis()
    assert memory.argument_size_in_bytes < 0.14 * A.nbytes
    assert memory.temp_size_in_bytes < 0.5 * A.nbytes
    return program(A, *others)


@pytest.mark.parametrize(
    ("shape", "placement"),
    [
        ((8000, 40), None),
        ((200, 5000), AxisType.Explicit),
        *full(((8000, 40), AxisType.Auto)),
    ],
)
def test_a_lasso_with_sharded_rows_and_its_gradient(rng, shape, placement):
    A = rng.normal(size=shape)
    b = A[:, :5].sum(axis=1) + rng.normal(size=len(A))
    weight, data = 0.3 * np.abs(b @ A).max(), (A, b)
    mesh = jax.make_mesh((8,), ("rows",), (placement or AxisType.Auto,))
    if placement:
        data, mesh = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows"))), None

    def fit(A, b, weight):
        return jp.solve(jp.LeastSquares(A, b) + jp.L1(weight), jnp.zeros(shape[1]), mesh=mesh).x

    x, slope = run_in_shares(
        lambda *data: jax.jvp(lambda w: fit(*data, w), (weight,), (1.0,)), *data
    )
    expected = Lasso(weight / len(A), fit_intercept=False, tol=1e-14).fit(A, b).coef_
    np.testing.assert_allclose(x, expected, atol=1e-7)
    used = expected != 0
    moves = -np.linalg.solve(A[:, used].T @ A[:, used], np.sign(expected[used]))
    np.testing.assert_allclose(np.asarray(slope)[used], moves, atol=1e-9)


@pytest.mark.parametrize("method", [jp.PVD(8), *full(jp.PVT(16))])
def test_blocks_hold_only_their_own_columns(rng, method):
    A, labels = rng.normal(size=(800, 1600)) / 40, rng.choice([-1, 1], 800)
    mesh = jax.make_mesh((8,), ("blocks",))

    def fit(margins):
        return jp.solve(jp.Logistic() @ margins + jp.SquaredL2(), np.zeros(1600), method, mesh=mesh)

    found = run_in_shares(fit, labels[:, None] * A)
    expected = LogisticRegression(fit_intercept=False, tol=1e-12).fit(A, labels).coef_[0]
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=1e-5)
