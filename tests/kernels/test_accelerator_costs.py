"""The program that an accelerator gets seldom waits for the host, and its memory is bounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from bench import gpu_workloads
from bench.qp_workloads import WORKLOADS, spoiled
from bench.waits import count_waits, counting
from jaxprox_kernels.loops import strided_while
from tests.variants import full

only_jax = pytest.mark.parametrize("back_end", ["jax"], indirect=True)


@only_jax
@pytest.mark.parametrize(("stride", "tests"), [(1, 11), (4, 4)])
def test_a_stride_saves_tests_and_changes_no_result(back_end, stride, tests):
    def halve(x):
        x = strided_while(lambda x: x > 1, lambda x: x / 2, x, stride)
        return jax.lax.fori_loop(0, 3, lambda _, x: x + 1, x)

    starts = jnp.array([1024.0, 3.0])
    found, waits = count_waits(jax.vmap(halve), starts)
    assert found.tolist() == jax.vmap(halve)(starts).tolist() == [4.0, 3.75]
    assert waits == tests


def test_the_waits_inside_a_fixed_loop_add_up():
    def halve(_, x):
        return 8 * jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    assert count_waits(lambda x: jax.lax.fori_loop(0, 5, halve, x), 8.0) == (8.0, 5 * 4)


@only_jax
def test_a_batch_of_qps_waits_no_more_than_an_interior_point_loop(back_end):
    """qpax waits 13 times on such a batch, and 31 times if a member is infeasible."""
    run, clean = jax.jit(counting(jp.solve_qp)), WORKLOADS["layer"]()
    for problem, infeasible, limit in ((clean, 0, 13), (spoiled(clean), 6, 20)):
        solution, (waits, _) = run(*(array.astype(np.float32) for array in problem))
        assert np.sum(solution.status == jp.Status.PRIMAL_INFEASIBLE) == infeasible
        assert np.sum(solution.success) == 512 - infeasible
        assert waits.sum() <= limit


@only_jax
def test_all_partial_steps_wait_at_most_30_times(back_end):
    data = gpu_workloads.margins(1000, 10), jp.subsets.all(10)
    solution, waits = count_waits(gpu_workloads.partial_steps, *data)
    assert solution.success.all() and waits <= 30


@only_jax
@pytest.mark.parametrize("count", [32, *full(1024)])
def test_coding_lassos_wait_seldom(back_end, count):
    """All 1,024 take a few chunks, and may wait 60 times."""
    dictionary, images = gpu_workloads.digits()
    solution, waits = count_waits(gpu_workloads.lassos, dictionary, images[:count])
    assert solution.success.all() and waits <= (60 if count == 1024 else 8)


@pytest.mark.parametrize("case", [0, 1, *full(2)])
def test_large_shared_data_need_at_most_2_gib(back_end, case):
    fn, shapes = list(gpu_workloads.large_cases(times=10).values())[case]
    assert jax.jit(fn).lower(*shapes).compile().memory_analysis().temp_size_in_bytes <= 2 * 2**30
