from dispatch.graph import adjacency, components, reachable

EDGES = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("e", "f")]


def test_nodes_are_reached_nearest_first_and_only_along_their_edges():
    onward = adjacency(EDGES, directed=True)
    assert list(reachable(["b"], onward).items()) == [("b", 0), ("c", 1), ("a", 2), ("d", 2)]
    assert reachable(["d"], onward) == {"d": 0}


def test_each_component_begins_with_its_first_node():
    assert components("fgdabce", EDGES) == [["f", "e"], ["g"], ["d", "c", "b", "a"]]
