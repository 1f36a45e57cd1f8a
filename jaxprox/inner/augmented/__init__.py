"""The augmented Lagrangian, and semismooth Newton on it: the subproblem of `Multipliers`."""
