"""The random contact networks of the papers, as networkx graphs."""

import math
import random
from numbers import Integral, Real

import networkx as nx

__all__ = ["barabasi_albert", "clustered_scale_free"]


def barabasi_albert(nodes: int, links: int = 2, *, seed: int | None = None) -> nx.Graph:
    """A scale-free graph grown by preferential attachment.

    It starts from `2 * links + 1` fully joined nodes, so its mean degree is exactly
    `2 * links`. With two links this is the network of Li, Tsai and Yang, "Analysis of epidemic
    spreading of an SIRS model in complex heterogeneous networks", section 4.1.

    Args:
        nodes: The number of people, labelled from 0.
        links: The links that each newcomer makes, to nodes picked in proportion to their degree.
        seed: The same seed gives the same graph. Without one, each call gives another.
    """
    _require_whole("links", links, 1)
    _require_whole("nodes", nodes, 2 * links + 1)
    return _grow(int(nodes), int(links), _generator(seed))


def clustered_scale_free(
    nodes: int = 1000,
    clusters: int = 10,
    links: int = 2,
    *,
    community: float,
    seed: int | None = None,
) -> nx.Graph:
    """Equal Barabási-Albert clusters, joined to each other at random.

    Two people in a cluster of n are linked with mean probability p = 2 links / (n - 1), and two
    in different clusters with probability p / σ. The defaults are those of Li, Tsai and Yang,
    "Analysis of epidemic spreading of an SIRS model in complex heterogeneous networks",
    section 4.3.

    Args:
        nodes: The number of people in all. Each node's attribute `cluster` says where it belongs.
        clusters: The number of clusters, which must divide `nodes`.
        links: The links that each newcomer makes inside its cluster.
        community: The degree of community σ. The larger it is, the fewer links join the clusters;
            `math.inf` leaves them apart.
        seed: The same seed gives the same graph. Without one, each call gives another.
    """
    _require_whole("links", links, 1)
    _require_whole("clusters", clusters, 1)
    _require_whole("nodes", nodes, clusters * (2 * links + 1))
    size, spare = divmod(int(nodes), int(clusters))
    if spare:
        raise ValueError(
            f"nodes={nodes} cannot be shared equally among {clusters} clusters. "
            f"Use {nodes - spare} or {nodes - spare + clusters} nodes."
        )
    within = 2 * links / (size - 1)
    if not isinstance(community, Real) or math.isnan(community) or community < within:
        raise ValueError(
            f"community={community!r} gives no probability for links between clusters. "
            f"Use a number of at least {within:.4g}; Li, Tsai and Yang use 20 to 100."
        )
    generator = _generator(seed)
    between = nx.random_partition_graph([size] * clusters, 0, within / community, seed=generator)
    graph = nx.disjoint_union_all(_grow(size, int(links), generator) for _ in range(clusters))
    graph.add_edges_from(between.edges)
    nx.set_node_attributes(graph, {node: node // size for node in graph}, "cluster")
    return graph


def _grow(nodes: int, links: int, generator: random.Random) -> nx.Graph:
    founders = nx.complete_graph(2 * links + 1)
    return nx.barabasi_albert_graph(nodes, links, seed=generator, initial_graph=founders)


def _generator(seed: int | None) -> random.Random:
    if seed is None:
        return random.Random()
    _require_whole("seed", seed, 0)
    return random.Random(int(seed))


def _require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not allowed: use an integer of at least {least}.")
