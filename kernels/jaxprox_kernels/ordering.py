"""The order in which to eliminate the unknowns of a sparse symmetric matrix, found on the host.

This is minimum degree with many eliminations at once. Each level removes unknowns of low degree of
which no two are coupled, so that a device can treat a whole level in parallel. The unknowns that
are left when the matrix has filled in form a dense core.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

# A level takes degrees up to this multiple of the least. More means fewer levels, and more fill.
_DEGREE_SLACK = 1.5
# It also takes the lowest degrees of this share of the unknowns, or a band would go end by end.
_LOW_SHARE = 0.05
# Dense arithmetic is so much faster that it wins once each unknown touches this share of the rest.
_CORE_DENSITY = 0.08
# Passes in the search for uncoupled unknowns. Later ones find few more.
_PASSES = 3


class Ordering(NamedTuple):
    """An order of elimination, and the factor's entries below the diagonal, outside the core.

    Attributes:
        position: The place of each unknown in the order. The other fields count in places.
        level: The level of each place before the core.
        rows: Sorted by column, and then by row.
    """

    position: np.ndarray
    level: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def minimum_degree(
    rows: np.ndarray, columns: np.ndarray, size: int, most_updates: int, largest_core: int
) -> Ordering | None:
    """The ordering of a pattern, or None if it fills in beyond either limit."""
    graph = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
    graph = graph + graph.T + scipy.sparse.eye_array(size, dtype=bool, format="csr")
    remaining, ties = np.arange(size), np.random.default_rng(0)
    levels, below, beside = [remaining[:0]], [remaining[:0]], [remaining[:0]]
    while remaining.size:
        degree = np.diff(graph.indptr).astype(np.int64) - 1
        if degree.min() > _CORE_DENSITY * remaining.size:
            break
        chosen = _uncoupled(graph, degree, ties)
        most_updates -= np.sum(degree[chosen] * (degree[chosen] + 1) // 2)
        if most_updates < 0:
            return None
        links = graph[chosen][:, ~chosen]
        entries = links.tocoo()
        levels.append(remaining[chosen])
        beside.append(remaining[chosen][entries.row])
        remaining = remaining[~chosen]
        below.append(remaining[entries.col])
        graph = graph[~chosen][:, ~chosen] + links.T.tocsr() @ links
    if remaining.size > largest_core:
        return None

    position = np.argsort(np.concatenate([*levels, remaining]))
    level = np.repeat(np.arange(len(levels)), [members.size for members in levels])
    rows, columns = position[np.concatenate(below)], position[np.concatenate(beside)]
    by_column = np.lexsort((rows, columns))
    return Ordering(position, level, rows[by_column], columns[by_column])


def _uncoupled(
    graph: scipy.sparse.csr_array, degree: np.ndarray, ties: np.random.Generator
) -> np.ndarray:
    """A mask of unknowns of low degree, of which no two are neighbours."""
    low = degree <= max(_DEGREE_SLACK * degree.min() + 1, np.quantile(degree, _LOW_SHARE))
    rank = np.where(low, degree + ties.permutation(degree.size) / degree.size, np.inf)
    candidates, neighbours = np.flatnonzero(low), graph[low]
    chosen = np.zeros(degree.size, bool)
    for _ in range(_PASSES):
        best = np.minimum.reduceat(rank[neighbours.indices], neighbours.indptr[:-1])
        winners = np.isfinite(best) & (rank[candidates] == best)
        chosen[candidates[winners]] = True
        rank[neighbours[winners].indices] = np.inf
    return chosen
