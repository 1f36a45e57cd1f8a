"""The origins spread over devices."""

import re

import jax
import numpy as np

import jaxprox as jp
from tests.models.traffic.town import TAIL, ZONES, town

NETWORK, DEMAND = town()
TOLLS = np.zeros(TAIL.size)


def compiled_gradient(count):
    mesh = jax.make_mesh((count,), ("any",), devices=jax.devices()[:count])

    def total_time(toll):
        flows = jp.traffic.solve(NETWORK.replace(toll=toll), DEMAND, mesh=mesh).flows
        return flows @ NETWORK.time(flows)

    return jax.jit(jax.value_and_grad(total_time)).lower(TOLLS).compile()


def origins_in(text, *shape):
    """The leading sizes of a device's arrays that have this shape for each origin."""
    return {int(size) for size in re.findall(rf"f64\[(\d+),{','.join(map(str, shape))}\]", text)}


def test_each_device_holds_its_share_and_gives_the_one_device_answer_and_gradient(request):
    expected, graph = np.hstack(compiled_gradient(1)(TOLLS)), NETWORK.graph
    for count in (2, 3, 8) if request.config.getoption("--full") else (3,):
        program, share = compiled_gradient(count), -(-len(ZONES) // count)
        np.testing.assert_allclose(np.hstack(program(TOLLS)), expected, rtol=1e-6, atol=1e-6)
        text = program.as_text()
        assert origins_in(text, graph.size // graph.width, graph.width, graph.width) == {share}
        # Beside the origin flows, loops carry the Schur complement, which is square.
        loops = "".join(re.findall(r"= (.*) while\(", text))
        assert origins_in(loops, TAIL.size) == {share, TAIL.size}
        assert " all-gather(" not in text
