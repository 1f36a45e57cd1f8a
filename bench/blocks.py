"""Steps, time and memory of PVD and PVT against the number of blocks, beside optax's L-BFGS.

The problem is robust smoothing of a noisy signal. Every solver stops at the same gradient, which
NumPy then checks. In the "uneven" problem each variable has its own unit, from 0.1 to 10.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox as jp
from bench.harness import report, timed

TOL, STIFFNESS, MAX_STEPS = 1e-6, 10.0, 50_000
PROBLEMS = [("even", 1_000), ("even", 10_000), ("even", 100_000), ("uneven", 10_000)]
METHODS = [(jp.PVD, 1), (jp.PVD, 2), (jp.PVD, 8), (jp.PVT, 2), (jp.PVT, 8)]


def objective(x, units, signal):
    fit = units * x
    return jnp.sum(jnp.sqrt(1 + (fit - signal) ** 2)) + STIFFNESS / 2 * jnp.sum(jnp.diff(fit) ** 2)


def gradient_norm(x, units, signal):
    fit = units * np.asarray(x)
    bend = np.diff(np.diff(fit), prepend=0, append=0)
    return np.abs(units * ((fit - signal) / np.hypot(1, fit - signal) - STIFFNESS * bend)).max()


def lbfgs(units, signal):
    f = functools.partial(objective, units=units, signal=signal)
    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry):
        x, state = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return x + updates, state

    def unfinished(carry):
        steps, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (steps == 0) | ((steps < MAX_STEPS) & (jnp.max(jnp.abs(grad)) > TOL))

    start = jnp.zeros_like(signal)
    x, state = jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))
    return x, optax.tree.get(state, "count")


def blockwise(method, units, signal):
    f = jp.Smooth(functools.partial(objective, units=units, signal=signal))
    solution = jp.solve(f, jnp.zeros_like(signal), method, tol=TOL)
    return solution.x, solution.steps


def main():
    jax.config.update("jax_enable_x64", True)
    solvers = {"optax L-BFGS": jax.jit(lbfgs)}
    for method, count in METHODS:
        solvers[f"{method.__name__}({count})"] = jax.jit(
            functools.partial(blockwise, method(count))
        )
    rows = []
    for kind, n in PROBLEMS:
        rng = np.random.default_rng(0)
        signal = 3 * np.sin(np.arange(n) / 20) + rng.normal(size=n)
        data = 10 ** rng.uniform(-1, 1, n) if kind == "uneven" else np.ones(n), signal
        peer = None
        for name, solver in solvers.items():
            program = solver.lower(*data).compile()
            (x, steps), seconds, _ = timed(functools.partial(program, *data), budget=0.5)
            peer = peer or seconds
            memory = program.memory_analysis().temp_size_in_bytes / (8 * n)
            met = "yes" if gradient_norm(x, *data) <= TOL else "no"
            figures = int(steps), f"{1e3 * seconds:.1f}", f"{seconds / peer:.2f}", f"{memory:.0f}"
            rows.append([kind, n, name, *figures, met])
    header = ["problem", "n", "solver", "steps", "ms", "time / L-BFGS", "memory / n floats", "met"]
    report("blocks", header, rows)


if __name__ == "__main__":
    main()
