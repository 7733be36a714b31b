"""Validation tuples choose a head and its terms, and never join the known tuples."""

from types import SimpleNamespace
from unittest.mock import patch

import networkx as nx
import pytest
import torch
from sklearn.metrics import average_precision_score, roc_auc_score

from tgp_top import TOP, evaluate, split_tuples
from tgp_top.model.head import validation
from tgp_top.model.head.validation import Judge, _pooled
from tgp_top.terms.folds import Rows
from tgp_top.terms.interface import Column


def communities(seed, size=300):
    graph = nx.planted_partition_graph(10, size // 10, 0.35, 0.002, seed=seed)
    return torch.tensor([*graph.edges]).t()


def test_terms_that_mislead_on_the_validation_tuples_are_not_used():
    """The known links follow one partition. The asked ones only join its popular nodes."""
    links, generator = communities(0), torch.Generator().manual_seed(0)
    hubs = torch.stack([torch.randint(n, (2000,), generator=generator) for n in (20, 300)])
    hubs[0] *= 15
    train, val, test = split_tuples(hubs[:, hubs[0] < hubs[1]], symmetric=(0, 1))
    known, types = torch.cat([links, train], 1), {"node_types": ["n", "n"]}
    chosen, blind = (
        TOP(symmetric=(0, 1), head="linear").fit({"n": 300}, known, x, **types) for x in (val, None)
    )
    assert "used" not in blind.settings["bank"] and "degrees" in chosen.settings["bank"]["used"]
    assert chosen.known.equal(blind.known)
    cells = torch.cat([test, torch.randint(300, test.shape, generator=generator)], 1)
    true = torch.arange(cells.size(1)) < test.size(1)
    aucs = [evaluate(model, cells, labels=true)["auc"] for model in (chosen, blind)]
    assert aucs[0] > aucs[1] + 0.02
    again = TOP(symmetric=(0, 1), **chosen.settings).fit({"n": 300}, known, **types)
    torch.testing.assert_close(again.score(test), chosen.score(test), atol=1e-3, rtol=1e-3)


def test_validation_tuples_like_the_others_change_nothing():
    train, val = split_tuples(communities(1), ratios=(3, 1), symmetric=(0, 1))
    given, alone = (
        TOP(symmetric=(0, 1)).fit({"n": 300}, train, x, node_types=["n", "n"]) for x in (val, None)
    )
    assert given.settings["head"] != "none"
    aucs = [evaluate(model, val, 1, train)["auc"] for model in (given, alone)]
    assert abs(aucs[0] - aucs[1]) < 0.005


def test_a_head_that_loses_to_the_convex_fit_is_dropped():
    """Known tuples follow groups that no graph shows, and the asked ones follow the graphs."""
    generator, graphs = torch.Generator().manual_seed(1), [nx.cycle_graph(120), nx.cycle_graph(100)]
    rows = torch.randint(120, (900,), generator=generator)
    known = torch.stack([rows, rows % 10 + 10 * torch.randint(10, (900,), generator=generator)])
    val = torch.stack([known[0, :400], (known[1, :400] + 1) % 100])
    assert TOP().fit(graphs, known, mode=1).settings["head"] != "none"
    chosen, convex = (TOP(head=head).fit(graphs, known, val, 1) for head in (None, "none"))
    assert chosen.settings == convex.settings and chosen.score(val).equal(convex.score(val))


def test_the_pooled_quality_is_average_precision_plus_auc():
    generator = torch.Generator().manual_seed(0)
    scores, weights = torch.rand(2, 200, generator=generator)
    true = (torch.rand(200, generator=generator) < scores).float()
    weights = torch.where(true > 0, 1, 9 * weights)
    found = _pooled(Rows(scores[:, None], true, weights, torch.arange(200)), scores).mean()
    metrics = average_precision_score, roc_auc_score
    expected = sum(metric(true, scores, sample_weight=weights) for metric in metrics)
    assert abs(found - expected) < 1e-6


@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_degrees_are_all_that_is_dropped_only_where_queries_are_compared(is_pooled):
    """Here each family alone would beat the whole bank, and the paths most."""
    judge = Judge.__new__(Judge)
    judge._is_pooled = is_pooled
    judge._columns = [Column("", ["typed"]), Column("", ["degrees"])]
    quality = {("typed",): 2.0, ("degrees",): 1.0, "whole": 0.0}

    def restricted(problem, columns, used):
        return SimpleNamespace(fit_linear=lambda prior: [tuple(used)])

    with (
        patch.object(validation, "restricted", restricted),
        patch.object(Judge, "__call__", lambda _, head: quality[head] + torch.rand(500) / 100),
    ):
        assert judge.choose(None, "whole", 1.0) == (["typed"] if is_pooled else None)
        quality["degrees",] = 3.0
        assert judge.choose(None, "whole", 1.0) == ["degrees"]
