"""Gaussian elimination on the graph of two sets of effects, which preconditions conjugate gradients.

Levels are nodes, and rows are edges. With one set's signs changed, the normal equations are the graph's Laplacian.
Conjugate gradients move one edge an iteration, so on a chain they need as many iterations as it has links.

Eliminating a node of degree d = Σ wᵢ joins each pair of its neighbours by an edge of weight wᵢwⱼ / d. Nothing is
subtracted, so any weights will do, zeros included. The order depends on the labels alone, and is found on the host.
It takes the nodes with fewest neighbours first, many in a round, and leaves a core that is well connected.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core._linalg import reciprocal

Ints = Int[np.ndarray, " j"]
Ends = Int[np.ndarray, "2 edges"]
Columns = Float[Array, "L k"]

_FAR = 64  # edges across a graph, below which conjugate gradients need no help
_SHORTER = 8  # times, which a large graph must become to repay the dearer iterations
_ROUNDS = 200  # a chain of a million links needs 35
_PAIRS_PER_ROW = 16  # the most pairs of neighbours to join in all, which bounds the memory
_SMALL = 1 / 16  # edges to a row, below which a round costs next to nothing
_CHUNK = 512  # updates in one turn of a compiled loop
_ONE, _SPARE = -1, -2  # the places of a weight of one, and of a node and a weight that only fill the chunks


class Elimination(eqx.Module):
    """The updates of an elimination, in chunks that can run at once. Nodes that remain keep only their degree.

    One vector of weights holds the nodes' degrees and then the edges. The set to solve for has the first nodes.
    """

    places: Int[ArrayLike, " n"]
    """Of each row's edge."""
    updates: Int[ArrayLike, "turns 4 chunk"]
    """The places in w[target] += w[a] w[b] / w[pivot]."""
    links: Int[ArrayLike, "steps 3 chunk"]
    """A node, a neighbour that it has when it is eliminated, and the place of their edge."""
    levels: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def inverse(self, weights: Float[Array, " rows"]) -> Callable[[Columns], Columns]:
        """Factorise as L D L′ under these weights of the rows. Return what solves for the first set's effects."""

        def update(w: Float[Array, " size"], places: Int[Array, "4 chunk"]) -> tuple[Array, None]:
            target, a, b, pivot = places
            return w.at[target].add(w[a] * (w[b] * reciprocal(w[pivot]))), None

        w = jax.ops.segment_sum(weights[: np.size(self.places)], self.places, self.size + 2).at[_ONE].set(1)
        w = jax.lax.scan(update, w, jnp.asarray(self.updates))[0]
        node, neighbour, edge = jnp.moveaxis(self.links, 1, 0)
        shares = (w[edge] * reciprocal(w[node]))[..., None]
        pivots = reciprocal(jnp.pad(w[: self.nodes], (0, 2)))[:, None]
        return partial(self._solve, node, neighbour, shares, pivots)

    def _solve(self, node: Array, neighbour: Array, shares: Array, pivots: Array, totals: Columns) -> Columns:
        def passed_on(x: Columns, link: tuple[Array, Array, Array]) -> tuple[Columns, None]:
            source, target, share = link
            return x.at[target].add(share * x[source]), None

        x = jnp.pad(totals[: self.levels], ((0, len(pivots) - self.levels), (0, 0)))
        x = jax.lax.scan(passed_on, x, (node, neighbour, shares))[0]
        x = jax.lax.scan(passed_on, pivots * x, (neighbour, node, shares), reverse=True)[0]
        return jnp.pad(x[: self.levels], ((0, len(totals) - self.levels), (0, 0)))


def plan_elimination(own: Ints, other: Ints) -> Elimination | None:
    """Order the nodes for solving for the levels `own`. Return None unless that makes a long graph much shorter."""
    levels = int(own.max(initial=0)) + 1
    nodes, ends = levels + int(other.max(initial=0)) + 1, np.stack([own, levels + other], dtype=np.int64)
    if 2 * levels < _FAR or (length := _length(ends, nodes)) < _FAR:
        return None
    keys, edge_of_row = np.unique(ends[0] * nodes + ends[1], return_inverse=True)
    ends, places, size = np.stack(np.divmod(keys, nodes)), nodes + np.arange(len(keys)), nodes + len(keys)
    updates, links, rng, budget = [], [], np.random.default_rng(0), _PAIRS_PER_ROW * len(own)
    for _ in range(_ROUNDS):
        side, edge = np.nonzero(_next_round(ends, nodes, len(keys) < _SMALL * len(own), budget, rng)[ends])
        if not len(edge):
            break
        order = np.lexsort((ends[1 - side, edge], ends[side, edge]))
        node, neighbour, place = np.stack([ends[side, edge], ends[1 - side, edge], places[edge]])[:, order]
        a, b = _pairs(node)
        keys, older = np.delete(keys, edge), np.delete(places, edge)
        joined = neighbour[a] * nodes + neighbour[b]
        keys, first, merged = np.unique(np.concatenate([keys, joined]), return_index=True, return_inverse=True)
        is_new = first >= len(older)
        places = size + np.cumsum(is_new) - 1
        places[~is_new] = older[first[~is_new]]
        ends, size, budget = np.stack(np.divmod(keys, nodes)), size + int(is_new.sum()), budget - len(a)
        updates.append(_chunks(node, place, _ONE, _ONE))
        updates.append(_chunks(places[merged[len(older) :]], place[a], place[b], node[a]))
        links.append(_chunks(node, neighbour, place))
    if not links or (len(keys) > _SMALL * len(own) and _SHORTER * _length(ends, nodes) > length):
        return None
    updates += [_chunks(node, places, _ONE, _ONE) for node in ends]
    rows = (nodes + edge_of_row).astype(np.int32)
    return Elimination(rows, np.concatenate(updates), np.concatenate(links), levels, nodes, size)


def _length(ends: Ends, nodes: int) -> float:
    """Return the most edges between a node and the first of its component."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = coo_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (nodes, nodes)).tocsr()
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    return dijkstra(graph, False, roots, unweighted=True, min_only=True).max()


def _next_round(
    ends: Ends, nodes: int, is_small: bool, budget: int, rng: np.random.Generator
) -> Bool[np.ndarray, " nodes"]:
    """Mark nodes to eliminate at once: those with few neighbours, and fewer than any neighbour has."""
    counts = np.bincount(ends.ravel(), minlength=nodes)
    fewest = counts[counts > 0].min(initial=nodes)
    if fewest > 2 and not is_small and _length(ends, nodes) < _FAR:
        return np.zeros(nodes, bool)
    affordable = np.sqrt(2 * budget / max(np.count_nonzero(counts), 1))  # if every node had so many
    chosen = counts <= min(4 * fewest, affordable)
    ranks = counts + rng.random(nodes)  # breaks ties, so that a third of a chain goes at once
    chosen[np.where(ranks[ends[0]] > ranks[ends[1]], *ends)] = False
    return chosen


def _pairs(node: Ints) -> tuple[Ints, Ints]:
    """Return all positions a < b at which the sorted `node` is the same."""
    later = np.searchsorted(node, node, side="right") - np.arange(len(node)) - 1
    a = np.repeat(np.arange(len(node)), later)
    return a, a + 1 + np.arange(len(a)) - (np.cumsum(later) - later)[a]


def _chunks(*rows: Ints | int) -> Int[np.ndarray, "turns rows chunk"]:
    table = np.array(np.broadcast_arrays(*rows), np.int32)
    table = np.pad(table, ((0, 0), (0, -table.shape[1] % _CHUNK)), constant_values=_SPARE)
    return table.reshape(len(rows), -1, _CHUNK).swapaxes(0, 1)
