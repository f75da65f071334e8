import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxepi import graphs
from jaxepi.contacts.graph import simple_graph

LABELS = st.sampled_from([0, 1, 7, "a", "7", (1, 2), 2.5, frozenset([3])])


@pytest.mark.core
def test_the_rule_for_loops_repeats_direction_weights_and_isolated_nodes():
    graph = nx.MultiDiGraph([("a", "b"), ("b", "a"), ("a", "b"), ("c", "c"), ((1, 2), "a")])
    graph.add_edge("b", (1, 2), weight=9.0)
    graph.add_node("alone")
    nodes, edges, degrees = simple_graph(graph)
    assert nodes == ["a", "b", "c", (1, 2), "alone"]
    assert edges.tolist() == [[0, 1], [0, 3], [1, 3]]
    assert degrees.tolist() == [2, 2, 0, 2, 0]


@given(
    st.lists(st.tuples(LABELS, LABELS), min_size=1),
    st.sampled_from([nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph]),
)
def test_every_kind_of_graph_gives_its_set_of_pairs(pairs, kind):
    nodes, edges, degrees = simple_graph(nx.from_edgelist(pairs, kind))
    expected = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    assert edges.shape == (len(expected), 2)
    assert {frozenset((nodes[i], nodes[j])) for i, j in edges} == expected
    assert degrees.tolist() == [sum(node in pair for pair in expected) for node in nodes]


def test_a_view_of_a_graph_is_a_graph():
    assert simple_graph(nx.path_graph(6).subgraph([1, 2, 3, 5])).degrees.tolist() == [1, 2, 1, 0]


@pytest.mark.parametrize(
    ("graph", "message"), [(nx.Graph(), "no nodes"), ("edges.csv", "read_graph"), ([], "list")]
)
def test_what_is_not_a_network_is_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        simple_graph(graph)


@pytest.mark.parametrize("links", [1, 2, 3])
def test_barabasi_albert_has_the_exact_mean_degree(links):
    degrees = simple_graph(graphs.barabasi_albert(200, links, seed=0)).degrees
    assert (len(degrees), degrees.mean(), degrees.min()) == (200, 2 * links, links)


def test_barabasi_albert_follows_its_limiting_degree_law():
    degrees = simple_graph(graphs.barabasi_albert(10_000, seed=1)).degrees
    k = np.arange(2, 8)
    law = 12 / (k * (k + 1) * (k + 2))
    np.testing.assert_allclose(np.bincount(degrees)[k] / 10_000, law, atol=0.015)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: graphs.barabasi_albert(50, seed=seed),
        lambda seed: graphs.clustered_scale_free(60, 3, community=5, seed=seed),
    ],
)
def test_a_seed_fixes_the_graph(make):
    assert set(make(3).edges) == set(make(np.int64(3)).edges) != set(make(4).edges)


@pytest.mark.parametrize("community", [20, 100, math.inf])
def test_the_degree_of_community_sets_the_links_between_clusters(community):
    graph = graphs.clustered_scale_free(community=community, seed=0)
    cluster = nx.get_node_attributes(graph, "cluster")
    between = sum(cluster[a] != cluster[b] for a, b in graph.edges)
    expected = 1000 * 900 / 2 * (4 / 99) / community
    assert np.bincount(list(cluster.values())).tolist() == [100] * 10
    assert graph.number_of_edges() - between == 2000
    assert abs(between - expected) <= 4 * math.sqrt(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: graphs.barabasi_albert(4), "nodes=4.*at least 5"),
        (lambda: graphs.barabasi_albert(10, 1.5), "links=1.5"),
        (lambda: graphs.barabasi_albert(10, seed=-1), "seed=-1"),
        (lambda: graphs.clustered_scale_free(1005, community=20), "1000 or 1010"),
        (lambda: graphs.clustered_scale_free(community=0), "community=0"),
    ],
)
def test_impossible_graphs_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
