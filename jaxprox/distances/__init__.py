"""Proximal terms: distances, Bregman kernels, and the penalties of multiplier methods."""

from jaxprox.distances.translations import Custom, Power, Quadratic

__all__ = ["Custom", "Power", "Quadratic"]
