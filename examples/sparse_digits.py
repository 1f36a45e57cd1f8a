"""Train a network on scikit-learn's digits, and switch most of its hidden units off.

A unit's incoming weights, bias and outgoing weights form one group. The group penalty's prox, after
each of Adam's steps, sets whole groups exactly to zero, so those units can be deleted.

Run: python examples/sparse_digits.py
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxprox as jp

UNITS, STEPS, BATCH = 64, 1500, 128


class Network(NamedTuple):
    incoming: jax.Array
    bias: jax.Array
    outgoing: jax.Array
    offset: jax.Array

    def logits(self, images):
        return jax.nn.relu(images @ self.incoming + self.bias) @ self.outgoing + self.offset


class Report(NamedTuple):
    accuracy: float
    zero_units: int


def loss(network, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(network.logits(images), labels).mean()


def train(network, images, labels, batches):
    units = np.arange(UNITS)
    # The offset belongs to no unit: it gets one more group, of weight zero.
    groups = Network(incoming=units, bias=units, outgoing=units[:, None], offset=UNITS)
    penalty = jp.GroupL2(np.append(np.full(UNITS, 4e-3), 0), groups)
    optimizer = jp.optax.proximal(optax.adam(optax.cosine_decay_schedule(0.02, STEPS)), penalty)

    def step(carry, batch):
        network, state = carry
        grads = jax.grad(loss)(network, images[batch], labels[batch])
        updates, state = optimizer.update(grads, state, network)
        return (optax.apply_updates(network, updates), state), None

    return jax.lax.scan(step, (network, optimizer.init(network)), batches)[0][0]


def run(seed=0):
    images, labels = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(
        (images / 16).astype(np.float32), labels, random_state=seed
    )
    rng = np.random.default_rng(seed)
    shapes = [(64, UNITS), (UNITS,), (UNITS, 10), (10,)]
    network = Network(*(0.1 * rng.standard_normal(shape, np.float32) for shape in shapes))
    network = jax.jit(train)(
        network, images, labels, rng.integers(len(labels), size=(STEPS, BATCH))
    )

    by_unit = np.vstack([network.incoming, network.bias, network.outgoing.T])
    correct = jnp.argmax(network.logits(test_images), axis=1) == test_labels
    return Report(float(correct.mean()), int(np.sum(~by_unit.any(axis=0))))


if __name__ == "__main__":
    report = run()
    print(f"test accuracy {report.accuracy:.1%}")
    print(f"{report.zero_units} of {UNITS} hidden units are exactly zero")
