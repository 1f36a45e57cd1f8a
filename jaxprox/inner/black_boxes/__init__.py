"""Cutting planes of a function that has no prox, and what they certify."""
