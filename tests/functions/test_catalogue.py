"""One harness for every entry. Each is compiled twice: in float64, and batched in float32."""

import functools
import itertools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.functions.entries import CONVEX, ENTRIES, NONCONVEX, SETS, minimise

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

QUICK = ("GroupL2", "Logistic", "PSDCone")


def each(names):
    marks = {name: [pytest.mark.quick] * (name in QUICK) for name in names}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks[n]) for n in names])


class Outcome(NamedTuple):
    """The prox followed by the value there and the value at x, with derivatives in both modes."""

    results: np.ndarray
    pushed: np.ndarray
    pulled: np.ndarray

    @property
    def prox(self):
        return self.results[:-2]

    @property
    def value(self):
        return self.results[-2]


class Subject:
    """An entry as a compiled function of one vector, which holds x, c and all its parameters."""

    def __init__(self, name):
        self.entry = entry = ENTRIES[name]
        self.size = size = int(np.prod(entry.shape))
        self.accuracy = 1e-7 if entry.solved else 1e-11
        self.parameters, rebuild = ravel_pytree(entry.function)

        def results(inputs):
            f, x = rebuild(inputs[size + 1 :]), inputs[:size].reshape(entry.shape)
            y = f.prox(x, inputs[size])
            return jnp.append(y, jnp.stack([f(y), f(x)]))

        @jax.jit
        def run(inputs, tangent, cotangent):
            outputs, push = jax.linearize(results, inputs)
            return outputs, push(tangent), jax.linear_transpose(push, inputs)(cotangent)[0]

        self._run = run

    def inputs(self, x, c):
        return np.concatenate([np.ravel(x), [c], self.parameters], dtype=float)

    def run(self, inputs, tangent=None, cotangent=None):
        tangent = np.ones_like(inputs) if tangent is None else tangent
        cotangent = np.ones(self.size + 2) if cotangent is None else cotangent
        return Outcome(*map(np.asarray, self._run(inputs, tangent, cotangent)))

    def at(self, x, c=1.0):
        return self.run(self.inputs(x, c))

    def jacobian(self, x, c):
        inputs = self.inputs(x, c)
        return np.stack([self.run(inputs, e).pushed[:-2] for e in np.eye(self.size, inputs.size)])

    def samples(self, count):
        """Points near and far, each with a step size."""
        rng = np.random.default_rng(2)
        scales = itertools.islice(itertools.cycle([1.5, 0.3, 4.0]), count)
        return [(scale * rng.normal(size=self.size), rng.uniform(0.4, 2)) for scale in scales]

    def awkward_points(self):
        """Zero, ties, repeated eigenvalues and singular values, and the kinks of the prox."""
        shape = self.entry.shape
        ties = np.resize([1.0, -1.0, 1.0], shape)
        points = [np.zeros(shape), np.ones(shape), -np.ones(shape), ties, 5 * ties]
        if len(shape) == 2:
            points += [scale * np.eye(*shape) for scale in (-1.0, 1.0, 1.2, 5.0)]
        points += [x for x, _ in self.samples(2)]
        return points + [self.at(x).prox for x in points]


subject_of = functools.cache(Subject)


def test_the_harness_covers_every_public_entry():
    without_a_prox = {"Function", "Inequality", "Nonsmooth", "Smooth", "Traits"}
    assert set(jp.functions.__all__) - without_a_prox <= set(ENTRIES)


@each(CONVEX)
def test_prox_value_and_moreau_identity_agree_with_cvxpy(name):
    subject = subject_of(name)
    shape = subject.entry.shape
    for x, c in subject.samples(2):
        y, copy = cp.Variable(shape), cp.Variable(shape)
        # The multiplier of this constraint is the conjugate's prox at x/c.
        link = copy == y
        least = minimise(
            subject.entry.model(y), cp.sum_squares(copy - x.reshape(shape)) / (2 * c), link
        )
        ours = subject.at(x, c)
        assert_allclose(ours.prox, y.value.ravel(), atol=5e-5)
        assert_allclose(ours.value + np.sum((ours.prox - x) ** 2) / (2 * c), least, atol=1e-7)
        assert_allclose(ours.prox + c * link.dual_value.ravel(), x, atol=5e-5)


@each(NONCONVEX)
def test_nonconvex_prox_is_the_best_candidate(name):
    subject = subject_of(name)
    entry = subject.entry
    assert not entry.function.traits.convex
    for x, c in subject.samples(6):
        candidates = [y.ravel() for y in entry.candidates(x.reshape(entry.shape))]
        best = min(candidates, key=lambda y: entry.cost(y) + np.sum((y - x) ** 2) / (2 * c))
        ours = subject.at(x, c)
        assert_allclose(ours.prox, best, atol=1e-10)
        assert_allclose(ours.value, entry.cost(best))


@each(CONVEX)
def test_prox_is_firmly_nonexpansive(name):
    subject = subject_of(name)
    points = [x for x, _ in subject.samples(12)] + subject.awkward_points()
    pairs = [(x.ravel(), subject.at(x, 0.8).prox) for x in points]
    for (x, p), (y, q) in itertools.combinations(pairs, 2):
        assert (p - q) @ (p - q) <= (p - q) @ (x - y) + 10 * subject.accuracy


@each(ENTRIES)
def test_derivatives_in_every_argument_match_finite_differences_in_both_modes(name, rng):
    subject = subject_of(name)
    step = 1e-4 if subject.entry.solved else 1e-6
    for x, c in subject.samples(4):
        inputs = subject.inputs(x, c)
        change = jax.tree.map(lambda leaf: _direction(leaf, rng), subject.entry.function)
        tangent = np.concatenate([rng.normal(size=x.size + 1), ravel_pytree(change)[0]])
        ahead, behind = (subject.run(inputs + h * tangent).results for h in (step, -step))
        finite = np.isfinite(ahead) & np.isfinite(behind)
        assert finite[:-1].all()
        cotangent = finite * rng.normal(size=finite.size)
        ours = subject.run(inputs, tangent, cotangent)
        slope = (ahead[finite] - behind[finite]) / (2 * step)
        assert_allclose(ours.pushed[finite], slope, rtol=1e-5, atol=1e-5)
        assert_allclose(ours.pulled @ tangent, cotangent[finite] @ slope, rtol=1e-5, atol=1e-5)


def _direction(leaf, rng):
    """A change of a parameter that keeps it valid: zeros stay, and so does symmetry."""
    if leaf.dtype.kind != "f":
        return np.zeros_like(leaf)
    change = rng.normal(size=leaf.shape) * (leaf != 0)
    return change + change.T if np.array_equal(leaf, leaf.T) else change


@each(ENTRIES)
def test_no_derivative_is_nan_at_zero_ties_boundaries_or_repeated_values(name):
    subject = subject_of(name)
    for x in subject.awkward_points():
        ours = subject.at(x)
        assert np.isfinite(ours.results[:-1]).all(), x
        assert np.isfinite(ours.pushed).all() and np.isfinite(ours.pulled).all(), x


@each(CONVEX)
def test_jacobian_is_symmetric_with_eigenvalues_from_zero_to_one(name):
    subject = subject_of(name)
    for x, c in itertools.product(subject.awkward_points(), (1e-12, 1.0, 1e12)):
        jacobian = subject.jacobian(x, c)
        assert_allclose(jacobian, jacobian.T, atol=1e-6, err_msg=f"{x}, {c}")
        assert np.abs(np.linalg.eigvalsh(jacobian) - 0.5).max() <= 0.5 + 1e-6, (x, c)


@each(CONVEX)
def test_prox_is_accurate_for_tiny_and_huge_steps(name):
    """If s is a subgradient at y, then y is the prox of y + cs for every c."""
    subject = subject_of(name)
    for (x, _), c in itertools.product(subject.samples(3), (1e-12, 1e-6, 1e6, 1e12)):
        y = subject.at(x).prox
        far = y + c * (x - y)
        ours = subject.at(far, c)
        assert_allclose(ours.prox, y, atol=subject.accuracy * (1 + c / 100), err_msg=f"c = {c}")
        assert np.isfinite(ours.value), c


@each([name for name in SETS | NONCONVEX if name != "L0"])
def test_very_large_points_project_into_the_set(name):
    subject = subject_of(name)
    scales = (1e6,) if subject.entry.solved else (1e8, 1e17, 1e100)
    for (x, _), scale in itertools.product(subject.samples(3), scales):
        ours = subject.at(scale * x)
        assert ours.value == 0, scale
        assert ours.results[-1] == (0 if np.array_equal(ours.prox, scale * x) else np.inf)
        assert np.isfinite(ours.pushed[:-2]).all(), scale


@each(ENTRIES)
def test_a_batch_in_float32_matches_float64(name):
    subject = subject_of(name)
    f = subject.entry.function
    points, steps = (np.asarray(part, np.float32) for part in zip(*subject.samples(6), strict=True))

    def prox_and_value(x, c):
        y = f.prox(x.reshape(subject.entry.shape), c)
        return y.ravel(), f(y)

    proxes, values = jax.jit(jax.vmap(prox_and_value))(points, steps)
    assert proxes.dtype == values.dtype == np.float32
    exact = [subject.at(x, c) for x, c in zip(points, steps, strict=True)]
    accuracy = 3e-4 if subject.entry.solved else 2e-5
    assert_allclose(proxes, [one.prox for one in exact], atol=accuracy)
    assert_allclose(values, [one.value for one in exact], atol=accuracy, rtol=accuracy)
