"""A problem split into blocks, and the maximisation of its dual: the subproblem of `PPMOM2`."""
