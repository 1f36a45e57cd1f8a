"""Batched linear algebra in plain JAX. Nothing here knows of optimisation."""
