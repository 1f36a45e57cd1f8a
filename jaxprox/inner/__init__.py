"""The standard form of a problem, and the solvers of its subproblems."""
