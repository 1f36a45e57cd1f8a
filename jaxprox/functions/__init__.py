"""The catalogue of functions and its calculus, one family a file."""

__all__: list[str] = []
