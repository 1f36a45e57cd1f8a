"""Programs with a known outcome, and checks of an answer that share no code with the solver."""

import numpy as np
import scipy.sparse

from jaxprox import Status

RANKS = {"P": 2, "q": 1, "G": 2, "h": 1, "A": 2, "b": 1, "lb": 1, "ub": 1}
KINDS = {
    "feasible": Status.SOLVED,
    "degenerate": Status.SOLVED,
    "badly scaled": Status.SOLVED,
    "infeasible": Status.PRIMAL_INFEASIBLE,
    "unbounded": Status.DUAL_INFEASIBLE,
}


def generate(rng, kind="feasible", rank=None, n=6, p=2, m=8):
    """A program of one of the `KINDS`, built around a point that meets its optimality conditions.

    Its numbers are short binary fractions, so it is exactly the same program in float32.
    """

    def draw(*shape):
        return np.round(16 * rng.normal(size=shape)) / 16

    def positive(size):
        return abs(draw(size)) + 1 / 8

    rank = n if rank is None else rank
    root, G, A, x = draw(rank, n), draw(m, n), draw(p, n), draw(n)
    tight, side = rng.permutation(m) < (n - p) // 2, rng.choice([-1, 0, 0, 0, 0, 1], n)
    z, z_box = tight * positive(m), side * positive(n)
    if kind == "degenerate":
        A[-1:], G[-1], G[-2] = 2 * A[:1], G[0], 0
        tight |= rng.random(m) < 0.5
    open_below, open_above = rng.random((2, n)) < 0.4
    lb = np.where(side < 0, x, np.where(open_below, -np.inf, x - positive(n)))
    ub = np.where(side > 0, x, np.where(open_above, np.inf, x + positive(n)))
    if kind == "unbounded":
        ray = np.append(1, rng.integers(-1, 2, n - 1))
        for matrix in (root, A):
            matrix[:, 0] -= matrix @ ray
        G *= np.where(G @ ray > 0, -1, 1)[:, None]
        lb, ub = np.where(ray < 0, -np.inf, lb), np.where(ray > 0, np.inf, ub)
    P, h, b = root.T @ root + (rank == n and kind != "unbounded") * np.eye(n) / 8, G @ x, A @ x
    h += ~tight * positive(m)
    q = -(P @ x + A.T @ draw(p) + G.T @ z + z_box)
    if kind == "unbounded":
        q[0] -= q @ ray + positive(1)[0]
    if kind == "infeasible":
        y, z = rng.integers(-2, 3, p), rng.integers(0, 3, m - 1)
        G[-1], h[-1] = -(y @ A + z @ G[:-1]), -(y @ b + z @ h[:-1]) - positive(1)[0]
    program = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    if kind == "badly scaled":
        return rescale(program, *(2.0 ** rng.integers(-8, 9, size) for size in (1, n, m, p)))
    return program


def rescale(program, cost=1.0, columns=1.0, g_rows=1.0, a_rows=1.0):
    """The same program with its objective and rows multiplied, in the variables `x / columns`."""
    P, q, G, h, A, b, lb, ub = (program[name] for name in RANKS)
    return {
        "P": cost * (P * columns).T * columns,
        "q": cost * q * columns,
        "G": (G.T * g_rows).T * columns,
        "h": h * g_rows,
        "A": (A.T * a_rows).T * columns,
        "b": b * a_rows,
        "lb": lb / columns,
        "ub": ub / columns,
    }


def stack(programs, dtype=float):
    return {name: np.stack([one[name] for one in programs]).astype(dtype) for name in programs[0]}


def members(program, solution):
    """Each program of a batch in extended precision, with its x, y, z and z_box."""
    found = [
        np.asarray(getattr(solution, name), np.longdouble) for name in ("x", "y", "z", "z_box")
    ]
    found = [np.atleast_2d(part) for part in found]
    n = found[0].shape[1]
    absent = {"P": scipy.sparse.csr_array((n, n)), "G": np.zeros((0, n)), "A": np.zeros((0, n))}
    absent |= {"h": np.zeros(0), "b": np.zeros(0), "lb": -np.inf, "ub": np.inf}
    whole = absent | {name: value for name, value in program.items() if value is not None}
    for name, value in whole.items():
        value = value if scipy.sparse.issparse(value) else np.asarray(value)
        whole[name] = value.astype(np.longdouble)
    for index, point in enumerate(zip(*found, strict=True)):
        yield {k: whole[k][index] if whole[k].ndim > RANKS[k] else whole[k] for k in RANKS}, *point


def _support(one, y, z, z_box):
    """`bᵀy + hᵀz + lbᵀmin(z_box, 0) + ubᵀmax(z_box, 0)`, with 0 · inf = 0."""
    box = np.where(z_box > 0, one["ub"], np.where(z_box < 0, one["lb"], 0))
    return one["b"] @ y + np.where(z != 0, one["h"], 0) @ z + box @ z_box


def worst_residuals(program, solution):
    """For each member, the largest of its primal residual, dual residual and duality gap."""
    worst = []
    for one, x, y, z, z_box in members(program, solution):
        gradient = one["P"] @ x + one["q"]
        primal = [
            one["G"] @ x - one["h"],
            abs(one["A"] @ x - one["b"]),
            one["lb"] - x,
            x - one["ub"],
        ]
        dual = [abs(gradient + one["A"].T @ y + one["G"].T @ z + z_box), -z]
        gap = abs(x @ gradient + _support(one, y, z, z_box))
        worst.append(np.concatenate([*primal, *dual, [gap]]).max())
    return np.array(worst, float)


def farkas_defects(program, solution):
    """For each member, how far its multipliers are from proving infeasibility, as a share."""
    defects = []
    for one, _, y, z, z_box in members(program, solution):
        defect = abs(one["A"].T @ y + one["G"].T @ z + z_box).max()
        gain = -_support(one, y, z, z_box)
        defects.append(defect / gain if gain > 0 and np.all(z >= 0) else np.inf)
    return np.array(defects, float)


def ray_defects(program, solution):
    """For each member, how far its x is from proving unboundedness, as a share."""
    defects = []
    for one, ray, *_ in members(program, solution):
        rows = [abs(one["P"] @ ray), abs(one["A"] @ ray), (one["G"] @ ray) * (one["h"] < 1e20)]
        bounds = [ray * (one["ub"] < 1e20), -ray * (one["lb"] > -1e20)]
        gain = -one["q"] @ ray
        defects.append(np.concatenate(rows + bounds).max() / gain if gain > 0 else np.inf)
    return np.array(defects, float)
