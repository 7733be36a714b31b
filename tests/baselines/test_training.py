import pytest
import torch

from tgp_top import split_tuples
from tgp_top.baselines import GRTF, LTKM, TF, RankSVM, tucker
from tgp_top.baselines.tucker import Trial, choose, propagate, stop_early
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.datasets import Synthetic


@pytest.mark.parametrize("budget, reached", [(12, 5), (3, 2), (1, 0)])
def test_choose_climbs_to_the_peak_within_its_budget(budget, reached):
    tried = []

    def attempt(settings):
        tried.append(settings["x"])
        return Trial(
            f"model {settings['x']}", torch.full((4,), -abs(settings["x"] - 5.0)), {"y": 1}
        )

    assert choose({"x": 0}, {"x": range(20)}, attempt, budget) == (
        f"model {reached}",
        {"x": reached, "y": 1},
    )
    assert len(tried) <= budget


def test_stop_early_returns_the_best_step_and_not_the_last(monkeypatch):
    x = torch.zeros((), requires_grad=True)
    monkeypatch.setattr(
        "tgp_top.baselines.tucker.validate", lambda _, at: torch.tensor([-abs(at - 120)])
    )
    trial = stop_early(None, torch.optim.SGD([x], lr=1), lambda: -x, x.item, 1000)
    assert (trial.scorer, trial.found) == (120, {"steps": 120})
    assert 120 < x.item() < 1000


def test_propagate_has_the_dense_gradient():
    graph = Adjacency.from_edges(torch.randint(7, (2, 12)), torch.rand(12), 7)
    x, seed = torch.randn(7, 3, requires_grad=True), torch.randn(7, 3)
    fast, dense = propagate(graph, x), graph.dense() @ x
    torch.testing.assert_close(fast, dense)
    torch.testing.assert_close(*(torch.autograd.grad(out, x, seed) for out in (fast, dense)))


@pytest.mark.parametrize("cls", [TF, GRTF, RankSVM, LTKM])
def test_a_keyword_fixes_its_setting(cls, monkeypatch):
    monkeypatch.setattr(tucker, "_MAX_STEPS", 10)
    data = Synthetic((20, 16), 90)[0]
    train, val, _ = split_tuples(data.tuples, 0)
    settings = cls(rank=3, gamma=0.0123).fit(data, train, val).settings
    assert (settings["rank"], settings["gamma"]) == ([3, 3], 0.0123)
