"""The origins spread over devices. The test runs this file in a process with eight of them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxprox as jp
from tests.models.traffic.town import TAIL, town

COUNTS = (1, 3, 8)


def measure(count):
    network, demand = town()
    mesh = jax.make_mesh((count,), ("any",), devices=jax.devices()[:count])

    def total_time(toll):
        flows = jp.traffic.solve(network.replace(toll=toll), demand, mesh=mesh).flows
        return flows @ network.time(flows)

    toll = np.zeros(TAIL.size)
    program = jax.jit(jax.value_and_grad(total_time)).lower(toll).compile()
    value, gradient = program(toll)
    text, graph = program.as_text(), network.graph
    factors = f"{graph.size // graph.width},{graph.width},{graph.width}"
    loops = "".join(re.findall(r"= (.*) while\(", text))
    return {
        "answer": [float(value), *gradient.tolist()],
        "origins in factors": sorted(
            {int(n) for n in re.findall(rf"f64\[(\d+),{factors}\]", text)}
        ),
        "origins in loops": sorted(
            {int(n) for n in re.findall(rf"f64\[(\d+),{TAIL.size}\]", loops)}
        ),
        "gathers": text.count(" all-gather("),
    }


def test_each_device_holds_its_share_and_gives_the_one_device_answer_and_gradient():
    run = subprocess.run(
        [sys.executable, "-m", "tests.models.traffic.test_devices"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert run.returncode == 0, run.stderr
    results = json.loads(run.stdout)
    for count, result in zip(COUNTS, results, strict=True):
        share = -(-5 // count)
        np.testing.assert_allclose(result["answer"], results[0]["answer"], rtol=1e-6, atol=1e-6)
        assert max(result["origins in factors"]) == share
        # The other shapes of that form are the Schur complement, and rows of it.
        assert set(result["origins in loops"]) - {1, TAIL.size} <= {share}
        assert result["gathers"] == 0


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps([measure(count) for count in COUNTS]))
