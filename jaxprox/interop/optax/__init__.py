"""Optax transformations, public as `jp.optax`. Each wraps an optimiser, and is one itself.

Their states are named tuples of arrays, whose fields are the same in every release.
"""

from jaxprox.interop.optax.anchors import AnchorState, partial_proximal
from jaxprox.interop.optax.lagrangian import MultiplierState, constrained
from jaxprox.interop.optax.mirror_step import MirrorState, mirror
from jaxprox.interop.optax.prox_step import ProximalState, proximal

__all__ = [
    "AnchorState",
    "MirrorState",
    "MultiplierState",
    "ProximalState",
    "constrained",
    "mirror",
    "partial_proximal",
    "proximal",
]
