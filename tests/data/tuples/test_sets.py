import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import as_set
from tgp_top.data.tuples.check import check_index
from tgp_top.data.tuples.sets import Answers, TupleSet

NODES = st.sampled_from([0, 1, 2, 3, 2**31, 2**40 + 1, 2**62, 2**63 - 2])


def indexes(width):
    lists = st.lists(st.tuples(*[NODES] * width), max_size=30)
    return lists.map(lambda rows: torch.tensor(rows, dtype=torch.long).view(-1, width).t())


pairs = st.integers(1, 4).flatmap(lambda width: st.tuples(indexes(width), indexes(width)))


@given(pairs)
def test_a_set_tells_tuples_apart_however_large_the_sizes(pair):
    members, others = pair
    found, listed = TupleSet(members), sorted(as_set(members))
    assert list(map(tuple, found.index.t().tolist())) == listed
    assert found.index[:, found.inverse].equal(members)
    asked = torch.cat([others, members], 1)
    expected = [listed.index(t) if t in listed else -1 for t in map(tuple, asked.t().tolist())]
    assert found.find(asked).tolist() == expected


@given(pairs)
def test_answers_are_the_tuples_that_share_a_query(pair):
    members, queries = pair
    row, node = Answers(members, 0).of(queries)
    expected = [
        (i, member[0])
        for i, query in enumerate(queries.t().tolist())
        for member in sorted(as_set(members))
        if list(member[1:]) == query[1:]
    ]
    assert list(zip(row.tolist(), node.tolist(), strict=True)) == expected


@pytest.mark.parametrize(
    ("index", "error", "message"),
    [
        ([[0], [-1]], ValueError, r"node -1 of graph 1 \('protein'\)"),
        ([[5], [0]], ValueError, r"node 5 of graph 0 \('drug'\), whose nodes are 0 to 4"),
        ([[0, 0], [1, 1], [2, 2]], ValueError, r"shape \[2, B\].*\[3, 2\]"),
        ([0, 1], ValueError, "shape"),
        ([[0.0], [1.0]], TypeError, "integer"),
        ([[True], [False]], TypeError, "integer"),
        ([["a"], ["b"]], TypeError, "integer"),
    ],
)
def test_a_bad_index_names_its_graph_and_cause(index, error, message):
    with pytest.raises(error, match=message):
        check_index(index, (5, 3), ("drug", "protein"))
