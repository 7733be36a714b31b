import pytest
import torch

from tests.oracles import as_set
from tgp_top.datasets import Synthetic


@pytest.mark.parametrize(("sizes", "count"), [((20,), 10), ((1, 8), 4), ((6, 5, 4, 3), 180)])
def test_any_number_of_graphs_with_distinct_tuples(sizes, count):
    data = Synthetic(sizes, count)[0]
    assert tuple(store.num_nodes for store in data.node_stores) == sizes
    assert len(as_set(data.tuples)) == count and data.validate()
    assert (data.tuples.amax(1) < torch.tensor(sizes)).all()


def test_only_the_seed_matters():
    first = Synthetic(seed=1)[0].tuples
    torch.manual_seed(5)
    assert Synthetic(seed=1)[0].tuples.equal(first) and not Synthetic()[0].tuples.equal(first)


def test_too_many_tuples():
    with pytest.raises(ValueError, match="at most 8"):
        Synthetic((4, 4), 9)
