"""Awkward input simply works, and bad input is refused. Most cases share one compiled shape."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox import Status
from tests.qp.helpers import generate, rescale, stack, worst_residuals

# A definite P goes to the active-set method, and a singular one to the interior-point method.
RANKS = pytest.mark.parametrize("rank", [6, 3, 0])


def solved(program, **settings):
    sol = jp.solve_qp(**program, **settings)
    assert np.all(sol.success)
    assert worst_residuals(program, sol).max() < 1e-6
    return sol


def boxed(rng, rank):
    """With finite bounds, so that no change to it makes it unbounded."""
    program = generate(rng, rank=rank)
    return program | {"lb": np.maximum(program["lb"], -9), "ub": np.minimum(program["ub"], 9)}


@pytest.mark.quick
def test_the_projection_on_a_halfspace_has_its_closed_form():
    sol = jp.solve_qp([[1, 0], [0, 1]], np.array([-3, -1]), G=[[1, 1]], h=[2])
    np.testing.assert_allclose([*sol.x, *sol.z, sol.value], [2, 0, 1, -4], atol=1e-12)
    assert sol.y.shape == (0,)
    assert np.all(sol.z_box == 0)
    assert "SOLVED" in repr(sol)


@RANKS
def test_1e20_is_infinite(rng, rank):
    program = generate(rng, rank=rank)
    program["h"][np.argmin(jp.solve_qp(**program).z)] = np.inf
    large = {name: np.clip(array, -1e20, 1e20) for name, array in program.items()}
    np.testing.assert_array_equal(jp.solve_qp(**large).x, solved(program).x)


@RANKS
def test_zero_repeated_and_dependent_rows_are_harmless(rng, rank):
    solved(generate(rng, "degenerate", rank))
    program = boxed(rng, rank)
    program["A"][0] = program["b"][0] = program["G"][0] = program["h"][0] = 0
    solved(program)


@RANKS
def test_equal_bounds_fix_a_variable_exactly(rng, rank):
    program = generate(rng, rank=rank)
    program["lb"][:2] = program["ub"][:2] = solved(program).x[:2]
    np.testing.assert_array_equal(solved(program).x[:2], program["lb"][:2])


@RANKS
def test_a_zero_q_is_solved(rng, rank):
    solved(generate(rng, rank=rank) | {"q": np.zeros(6)})


@RANKS
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("part", ["cost", "g_rows", "a_rows"])
def test_scaling_does_not_change_the_answer(rng, rank, factor, part):
    for _ in range(10):
        program = boxed(rng, rank) | {"q": rng.normal(size=6)}
        size = {"cost": 1, "g_rows": 8, "a_rows": 2}[part]
        sol = jp.solve_qp(**rescale(program, **{part: np.append(factor, np.ones(size - 1))}))
        assert sol.success
        np.testing.assert_allclose(sol.x, solved(program).x, atol=1e-5)


def test_one_variable_needs_no_blocks_and_takes_empty_ones():
    empty = {"G": np.zeros((0, 1)), "h": np.zeros(0), "A": [], "b": []}
    np.testing.assert_allclose(jp.solve_qp([[2.0]], [-4.0]).x, [2])
    np.testing.assert_allclose(jp.solve_qp([[2.0]], [-4.0], **empty).x, [2])
    assert jp.solve_qp([[0.0]], [-4.0]).status == Status.DUAL_INFEASIBLE
    assert jp.solve_qp([[0.0]], [0.0]).success


def test_an_empty_batch_gives_empty_results():
    sol = jp.solve_qp(None, np.zeros((0, 3)), lb=0)
    assert (sol.x.shape, sol.status.shape) == ((0, 3), (0,))


@pytest.mark.parametrize(
    "form", [scipy.sparse.csc_array, BCOO.fromdense, lambda M: lambda x: jnp.asarray(M) @ x]
)
def test_every_form_of_matrix_gives_one_answer(rng, form):
    program = generate(rng)
    sol = jp.solve_qp(**program | {name: form(program[name]) for name in "PGA"})
    np.testing.assert_allclose(sol.x, solved(program).x, atol=1e-12)


def test_shared_matrices_and_vmap_give_each_members_own_answer(rng):
    program, q = boxed(rng, 6), rng.normal(size=(3, 2, 6))
    found = jax.vmap(lambda q: jp.solve_qp(**program | {"q": q}).x)(q)
    alone = [[solved(program | {"q": one}).x for one in pair] for pair in q]
    np.testing.assert_allclose(found, alone, atol=1e-12)


def test_new_values_compile_nothing(rng, caplog):
    jp.solve_qp(**generate(rng), tol=1e-6)
    with jax.log_compiles():
        for count in range(20):
            jp.solve_qp(**generate(rng, rank=count % 7), tol=2.0**-count, max_steps=50 + count)
    assert "Compiling" not in caplog.text


@RANKS
def test_a_warm_start_at_the_solution_stops_at_once(rng, rank):
    program = generate(rng, rank=rank)
    cold = solved(program)
    warm = solved(program, init=cold)
    assert warm.steps == 0
    np.testing.assert_array_equal(warm.x, cold.x)


@RANKS
def test_a_warm_start_nearby_halves_the_steps(rng, rank):
    steps = []
    for _ in range(30):
        program = boxed(rng, rank) | {"q": 4 * rng.normal(size=6)}
        near = program | {"q": program["q"] + 1e-3 * rng.normal(size=6)}
        steps.append([solved(near).steps, solved(near, init=solved(program)).steps])
    cold, warm = np.sum(steps, axis=0)
    assert warm <= cold / 2


@RANKS
@pytest.mark.parametrize("kind", ["feasible", "infeasible", "unbounded", "nan"])
def test_a_warm_start_from_another_or_a_failed_solve_is_harmless(rng, rank, kind):
    for _ in range(10):
        failed = jp.solve_qp(**generate(rng, kind, rank))
        if kind == "nan":
            failed = eqx.tree_at(lambda sol: sol.x, failed, failed.x * np.nan)
        solved(generate(rng, rank=rank), init=failed)


@RANKS
def test_an_unreachable_tolerance_stalls_at_a_good_point(rng, rank):
    program = generate(rng, rank=rank)
    sol = jp.solve_qp(**program, tol=1e-20)
    assert sol.status == Status.STALLED
    assert worst_residuals(program, sol).max() < 1e-11


@pytest.mark.parametrize("rank", [6, 0])
def test_the_steps_run_out(rng, rank):
    sol = jp.solve_qp(**boxed(rng, rank) | {"q": np.full(6, 99.0)}, max_steps=1)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 1)


def test_the_history_covers_both_methods_and_changes_nothing(rng, capsys):
    programs = [generate(rng), generate(rng, rank=2), generate(rng, "infeasible")]
    sol = jp.solve_qp(**stack(programs), history=True, progress=True)
    for index, program in enumerate(programs):
        plain, residuals = jp.solve_qp(**program), sol.history.primal_residual[index]
        assert (sol.steps[index], sol.status[index]) == (plain.steps, plain.status)
        np.testing.assert_array_equal(np.isfinite(residuals), np.arange(201) <= plain.steps)
        assert residuals[plain.steps] == sol.primal_residual[index]
    assert "primal" in capsys.readouterr().err


@pytest.mark.parametrize(
    "spoil",
    [
        lambda one: {"P": one["P"] - 2 * np.linalg.eigvalsh(one["P"])[2] * np.eye(6)},
        lambda one: {"P": np.triu(one["P"])},
        lambda one: {"lb": np.ones(6), "ub": np.zeros(6)},
        lambda one: {"q": one["q"] + np.inf},
        lambda one: {"G": one["G"] + np.inf},
        lambda one: {"b": one["b"] + np.inf},
        lambda one: {"h": one["h"] * np.nan},
    ],
    ids=["indefinite", "triangle", "crossed", "inf q", "inf G", "inf b", "nan h"],
)
def test_bad_values_are_invalid_input(rng, spoil):
    program = generate(rng)
    sol = jp.solve_qp(**program | spoil(program))
    assert sol.status == Status.INVALID_INPUT
    assert np.isnan(sol.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.eye(5)}, "P has shape"),
        ({"P": np.ones((5, 6))}, "P must have shape"),
        ({"q": None}, "q must be"),
        ({"q": np.ones(6) * 1j}, "q must hold real"),
        ({"h": None}, "G is given without h"),
        ({"A": None}, "b is given"),
        ({"h": np.ones(3)}, "h must have shape"),
        ({"lb": np.ones(3)}, "lb must have shape"),
        ({"q": np.ones((2, 6)), "h": np.ones((3, 8))}, "q has 2, h has 3"),
        ({"tol": -1.0}, "tol must be"),
        ({"smoothing": -1.0}, "smoothing must be"),
        ({"max_steps": 1.5}, "max_steps must be"),
        ({"init": np.ones(6)}, "init must be"),
        ({"mesh": "cpu"}, "mesh must be"),
    ],
)
def test_bad_arguments_are_named(rng, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.solve_qp(**generate(rng) | change)
