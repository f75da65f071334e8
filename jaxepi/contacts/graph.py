"""The one rule by which any graph becomes a contact network."""

from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Int

if TYPE_CHECKING:
    import networkx as nx


class SimpleGraph(NamedTuple):
    """An undirected graph without loops or repeated edges.

    Attributes:
        nodes: The labels, in the graph's own order.
        edges: Each link once, as positions in `nodes`, the smaller first. Sorted.
        degrees: The number of links of each node.
    """

    nodes: list[Any]
    edges: Int[np.ndarray, "edge 2"]
    degrees: Int[np.ndarray, " node"]


def simple_graph(graph: "nx.Graph") -> SimpleGraph:
    """The contacts in a networkx graph of any kind, with any node labels.

    Direction is dropped, repeated edges count once, self-loops are dropped, weights are
    ignored, and isolated nodes are kept as people without contacts.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ValueError(
            f"Expected a networkx graph, not a {type(graph).__name__}. "
            "Use read_graph(path) for a file, or networkx.Graph(edges) for a list of pairs."
        )
    nodes = list(graph)
    if not nodes:
        raise ValueError("The graph has no nodes. Add people to it, or check how it was made.")
    position = {node: index for index, node in enumerate(nodes)}
    neighbours = dict(graph.adjacency())
    lists = [neighbours[node] for node in nodes]
    tails = np.repeat(np.arange(len(nodes), dtype=np.int64), [len(own) for own in lists])
    heads = np.fromiter(map(position.__getitem__, chain.from_iterable(lists)), np.int64, len(tails))
    # One integer for each unordered pair, since sorting those is far quicker than sorting rows.
    pairs = np.sort(
        (np.minimum(tails, heads) * len(nodes) + np.maximum(tails, heads))[tails != heads]
    )
    pairs = pairs[np.diff(pairs, prepend=-1) != 0]
    edges = np.stack(np.divmod(pairs, len(nodes)), axis=1)
    return SimpleGraph(nodes, edges, np.bincount(edges.ravel(), minlength=len(nodes)))
