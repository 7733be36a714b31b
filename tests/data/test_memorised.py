"""What was computed from the tuples is left out, and what is real is not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data, HeteroData

from benchmarks.problems import PROBLEMS
from benchmarks.problems.planted import TARGET, planted
from tests.oracles import some_tuples
from tgp_top import TOP, SimilarityGraph, split_tuples
from tgp_top.cli import main
from tgp_top.data.checking import make_task
from tgp_top.data.memorised import without_memorised
from tgp_top.nn import TOPPredictor

SIZES = (200, 240)
WARNING = "computed from the known tuples.*Trained"
close = torch.testing.assert_close


def grouped(seed=0, chance=0.12):
    """Links within ten groups, and noisy features that tell each node's group."""
    generator = torch.Generator().manual_seed(seed)
    groups = [torch.arange(size) % 10 for size in SIZES]
    table = (groups[0][:, None] == groups[1]) * torch.rand(SIZES, generator=generator) > 1 - chance
    real = [torch.eye(10)[x] + torch.randn(len(x), 10, generator=generator) / 5 for x in groups]
    return table.nonzero().t(), [Data(x=x) for x in real]


def computed(links, way):
    table = torch.zeros(SIZES).index_put_((*links,), torch.tensor(1.0))
    left, values, right = torch.linalg.svd(table)
    shared = table @ table.t(), table.t() @ table
    jaccard = [x / (x.diag()[:, None] + x.diag() - x).clamp(min=1) for x in shared]
    return {
        "svd": [Data(x=x[:, :32] * values[:32]) for x in (left, right.t())],
        "rows": [Data(x=table), Data(x=table.t())],
        "jaccard": jaccard,
        "edges": SimilarityGraph(5)(jaccard),
    }[way]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", ["svd", "rows", "jaccard", "edges"])
def test_only_the_computed_part_is_left_out(way, seed):
    links, real = grouped(seed)
    task = make_task([[*pair] for pair in zip(real, computed(links, way), strict=True)], links)
    with pytest.warns(UserWarning, match=WARNING):
        kept, _ = without_memorised(task)
    for nodes, expected in zip(kept.nodes, make_task(real, links).nodes, strict=True):
        assert len(nodes.parts) == 1 and nodes.parts[0].equal(expected.parts[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("chance", [0.03, 0.12, 0.9])
def test_real_features_stay_however_well_they_predict(chance, seed):
    links, real = grouped(seed, chance)
    assert without_memorised(make_task(real, links))[1] == {}


@pytest.mark.parametrize("chance", [0.3, 1.0])
@pytest.mark.parametrize("reach", [0.05, 0.25])
@pytest.mark.parametrize("is_within", [False, True])
def test_a_similarity_of_the_places_that_decide_the_links_stays(is_within, reach, chance):
    generator = torch.manual_seed(0)
    places = torch.rand(1 if is_within else 2, 300, 2, generator=generator)
    chances = chance * (-((torch.cdist(places[0], places[-1]) / reach) ** 2)).exp()
    links = (torch.rand(300, 300, generator=generator) < chances).nonzero().t()
    graphs = {f"n{k}": (-torch.cdist(x, x)).exp() for k, x in enumerate(places)}
    task = make_task(graphs, links, node_types=["n0", [*graphs][-1]])
    assert without_memorised(task)[1] == {}


def test_a_real_path_through_other_types_stays():
    with warnings.catch_warnings(action="error", category=UserWarning):
        TOP(head="none").fit(planted(2, 400).data, edge_type=TARGET)


def test_a_fit_its_update_and_a_predictor_are_those_without_it():
    links, _ = grouped()
    train, test = split_tuples(links, ratios=(4, 1))
    graphs = computed(train, "svd")
    with pytest.warns(UserWarning, match=WARNING):
        model = TOP().fit(graphs, train, mode=1)
    plain = TOP().fit(SIZES, train, mode=1)
    close(model.score(test), plain.score(test))
    close(model.update(test, graphs=graphs).score(test), plain.update(test).score(test))
    with pytest.warns(UserWarning, match=WARNING):
        top = TOPPredictor(graphs, tuples=train, mode=1).eval()
    close(top(test), TOPPredictor(SIZES, tuples=train, mode=1).eval()(test))


def test_an_edge_type_that_was_computed_is_not_walked_either():
    links, _ = grouped()
    data = HeteroData({"a": {"num_nodes": 200}, "b": {"num_nodes": 240}})
    data["a", "to", "b"].edge_index = links
    similar = computed(links, "edges")[1].edge_index
    data["b", "like", "b"].edge_index = similar[:, similar[0] < similar[1]]
    with pytest.warns(UserWarning, match="the edges 'like'"):
        model = TOP().fit(data, edge_type="to")
    assert not model._state.training.related.edge_sets
    close(model.update(graphs=data).score(links), model.score(links), atol=0.05, rtol=0.05)


def test_validation_tuples_overrule_the_test():
    links, _ = grouped(chance=0.25)
    train, val = split_tuples(links, ratios=(6, 1))
    with warnings.catch_warnings(action="ignore"):
        # These have seen the validation tuples too, so they are as good for those.
        of_all = computed(links, "jaccard")
        assert without_memorised(make_task(of_all, train))[1]
        assert not without_memorised(make_task(of_all, train, val))[1]
        assert without_memorised(make_task(computed(train, "svd"), train, val))[1]


@pytest.mark.parametrize("way", ["svd", "jaccard"])
def test_the_command_reports_a_half_on_noise(way, tmp_path, capsys):
    links = some_tuples(SIZES, 1500)
    flags = ["--tuples", str(tmp_path / "links.csv"), "--out", str(tmp_path / "model")]
    rows = {
        name: [f"{name}{n}" for n in row] for name, row in zip("ab", links.tolist(), strict=True)
    }
    pd.DataFrame(rows).to_csv(flags[1], index=False)
    for name, part in zip("ab", computed(links, way), strict=True):
        ids = [f"{name}{n}" for n in range(SIZES["ab".index(name)])]
        numbers = np.asarray(getattr(part, "x", part))
        columns = ids if way == "jaccard" else [f"f{k}" for k in range(32)]
        pd.DataFrame(numbers, pd.Index(ids, name="id"), columns).to_csv(tmp_path / f"{name}.csv")
        flags += ["--graph", f"{name}={tmp_path / name}.csv"]
    with warnings.catch_warnings(action="default"):
        assert main(["fit", *flags]) == 0
    printed = "".join(capsys.readouterr())
    assert len(re.findall(WARNING, printed)) == 1
    aucs = re.findall(r" TOP +\S+ +(\S+)", printed)
    assert aucs and max(map(float, aucs)) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cora", "enzyme", "fdataset", "davis", "lastfm", "networks"])
def test_real_data_loses_nothing(name, real_data):
    case = PROBLEMS[name].case(development=True)
    columns = {} if case.values is None else {"values": case.values}
    task = make_task(
        case.graphs, case.train, None, None, case.node_types, case.symmetric, columns=columns
    )
    assert without_memorised(task)[1] == {}
