import networkx as nx
import pandas as pd
import pytest

from tgp_top.datasets import Synthetic


@pytest.fixture(scope="session", params=["words", "numbers"])
def study(request):
    """Two graphs and their tuples. Numbers as ids are never the nodes' positions."""
    data, names = Synthetic((16, 12), 60)[0], {"a": "user", "b": "item"}

    def named(kind, nodes):
        return [f"{kind}{n}" if request.param == "words" else 100 * ord(kind) + n for n in nodes]

    graphs = {}
    for kind, name in names.items():
        ends = (named(kind, row) for row in data[kind, "similar", kind].edge_index.tolist())
        graphs[name] = nx.Graph(zip(*ends, strict=True))
    rows = zip(names.items(), data.tuples.tolist(), strict=True)
    return graphs, pd.DataFrame({name: named(kind, row) for (kind, name), row in rows})
