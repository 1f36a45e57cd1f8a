"""Quadratic and linear programs."""

__all__: list[str] = []
