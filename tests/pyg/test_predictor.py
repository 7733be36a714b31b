"""The default model as a module."""

import copy
import io
import socket
from unittest.mock import patch

import networkx as nx
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
import torch_geometric.transforms as T
from sklearn.metrics import roc_auc_score
from sklearn.tree import DecisionTreeClassifier
from torch.nn.parallel import DistributedDataParallel
from torch_geometric import seed_everything
from torch_geometric.utils import from_networkx

from tgp_top import TOP, _thresholds, evaluate, split_tuples
from tgp_top.data.tuples.queries import Queries
from tgp_top.data.tuples.sets import sample_unknown
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPPredictor
from tgp_top.terms.bank import Bank
from tgp_top.terms.products.blocks import Block

LINK = ("user", "likes", "item")
CELLS = torch.cartesian_prod(torch.arange(60), torch.arange(60)).t()


def close(got, expected, tol=1e-3):
    torch.testing.assert_close(got, expected, atol=tol, rtol=tol)


def train_on(module, data, steps):
    optimizer = torch.optim.Adam(module.parameters(), 0.01)
    for _ in range(steps):
        loss = F.binary_cross_entropy_with_logits(module(data.edge_label_index), data.edge_label)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return loss.item()


def test_it_starts_as_the_fitted_model_and_cross_fits_only_known_links(top, citations):
    model = TOP(head="network").fit(train := citations[0])
    close(top.eval()(CELLS), model.score(CELLS))
    expected = model.score(CELLS).view(60, 60)
    expected[tuple(model.known)] = model.held_out_scores(train)
    close(top.train()(CELLS), expected.flatten())
    close(top.score_all(torch.arange(60).expand(2, -1), 0), expected)


def test_no_head_can_tell_the_known_links_of_a_random_graph():
    data = from_networkx(nx.gnm_random_graph(300, 1500, seed=0))
    top, links = TOPPredictor(data, head="linear"), data.edge_index
    true = links[:, links[0] < links[1]][:, torch.randperm(1500)]
    index = torch.stack([true, sample_unknown(links, top.sizes, 1500)], 2).flatten(1)
    labels = torch.tensor([1, 0]).repeat(1500)

    def detected(features):
        tree = DecisionTreeClassifier(max_depth=6, min_samples_leaf=20, random_state=0)
        tree.fit(features[:2000], labels[:2000])
        return roc_auc_score(labels[2000:], tree.predict_proba(features[2000:])[:, 1])

    assert roc_auc_score(labels, top(index).detach()) == pytest.approx(0.45, abs=0.08)
    assert detected(top.features(index)) < 0.58
    assert detected(top.eval().features(index)) > 0.9


def test_a_large_graph_is_scored_from_neighbourhoods(monkeypatch):
    data = from_networkx(nx.watts_strogatz_graph(3000, 4, 0.01, seed=0))
    top, index = (
        TOPPredictor(data, head="none").eval(),
        data.edge_index[:, :50] + torch.tensor([[1], [0]]),
    )
    store = top._features.store
    expected = store.computed(Queries(index), True)
    monkeypatch.setattr(_thresholds, "CHEAP_QUERY", 0)
    monkeypatch.setattr(_thresholds, "ENTRY_WORK", 1e-9)
    with patch.object(Block, "fibres", side_effect=AssertionError):
        close(copy.deepcopy(store).computed(Queries(index), True), expected)


@pytest.mark.parametrize("head", ["auto", "none"])
def test_a_model_with_no_head_still_gives_trainable_logits(hetero, head):
    seed_everything(0)
    train, _, test = T.RandomLinkSplit(0, 0.3, edge_types=LINK)(hetero)
    with patch("tgp_top.model.fitting._with_head", return_value=None):
        top, model = TOPPredictor(train, LINK, head=head).eval(), TOP().fit(train, edge_type=LINK)
    index, label = test[LINK].edge_label_index, test[LINK].edge_label
    assert top.settings["head"] == "none" and (top.num_features > 10) == (head == "auto")
    assert top(index)[model.score(index).argsort()].diff().min() > -1e-5
    assert F.binary_cross_entropy_with_logits(top(index), label) < 0.55
    assert top(index).sigmoid().mean().item() == pytest.approx(0.5, abs=0.1)
    if head == "none":
        assert train_on(top.train(), train[LINK], 1) > train_on(top, train[LINK], 20)


def test_three_graphs_and_values():
    data = Synthetic((20, 16, 3), 150)[0]
    train, test = split_tuples(data.tuples, ratios=(3, 1))
    top = TOPPredictor(data, tuples=train, values=100 + train[2], head="none")
    for module in (top, top.eval()):
        assert (module(test) - test[2] - 100).abs().mean() < 0.3
    top = TOPPredictor(data, tuples=train, mode=1, head="none")
    assert evaluate(top, test, 1, train)["auc"] > 0.7 and top.training
    close(top.eval().score_all(test, 2).gather(1, test[2, :, None])[:, 0], top(test))


def test_the_head_trains_and_resets(top, citations):
    before = top(CELLS)
    assert train_on(top, citations[0], 1) > train_on(top, citations[0], 10)
    assert all(parameter.abs().max() > 0 for parameter in top.parameters())
    top.reset_parameters()
    assert top(CELLS).equal(before)
    assert top.features(CELLS).shape == (3600, top.num_features)
    assert top(CELLS[:, :0]).shape == (0,) and top.score_all(CELLS[:, :0], 1).shape == (0, 60)


def test_no_kernel_score_is_computed_twice(top):
    queries, forbidden = CELLS[:, :60], patch.object(Block, "fibres", side_effect=AssertionError)
    with forbidden:
        expected = top(CELLS)
        close(top.score_all(queries, 0), expected.view(60, 60))
    with torch.inference_mode():
        top.eval()(CELLS[:, :900])
    with patch.object(Bank, "cells", autospec=True, side_effect=Bank.cells) as spy:
        expected = top(CELLS)
        top(CELLS.flip(1)).sum().backward()
    assert [len(call.args[1]) for call in spy.call_args_list] == [45 * 46 // 2]
    for _ in range(2):  # The second pass over all queries makes the table.
        top.score_all(queries, 0)
    with forbidden:
        close(top.score_all(queries, 0), expected.view(60, 60))


@pytest.mark.parametrize("budget", [0, 40_000])
def test_a_small_cache_stays_small_and_gives_the_same_scores(top, budget):
    expected, store = top(CELLS), top._features._training[1]
    store.table, store.budget = None, budget
    store.fill()
    for _ in range(2):
        close(torch.cat([top(part) for part in CELLS.split(1000, 1)]), expected)
        assert store.table is None
        assert (store.latest.features.untyped_storage().nbytes() if store.latest else 0) <= budget
    close(top.score_all(CELLS[:, :60], 0), expected.view(60, 60))


def test_state_dict_deepcopy_and_pickle(top, fitted_predictor, citations):
    train_on(top, citations[0], 3)
    torch.save(top.state_dict(), state := io.BytesIO())
    torch.save(top, whole := io.BytesIO())
    other = copy.deepcopy(fitted_predictor).eval()
    other.load_state_dict(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
    for module in (other, torch.load(io.BytesIO(whole.getvalue()), weights_only=False)):
        close(module.eval()(CELLS), top.eval()(CELLS))
    assert not fitted_predictor.head.weight.any()


@pytest.mark.parametrize("head", ["linear", "network"])
def test_a_state_dict_brings_its_own_terms_and_head(top, citations, head):
    other = TOPPredictor(citations[0], head=head, bank={"kernels": ["paths"]}, seed=3)
    train_on(other, citations[0], 3)
    first, model = copy.deepcopy(top), torch.nn.Sequential(top)
    weight = top.head.weight
    for source in (other, first):
        model.load_state_dict(torch.nn.Sequential(source).state_dict())
        close(top.eval()(CELLS), source.eval()(CELLS))
        assert (top.settings, top.num_features) == (source.settings, source.num_features)
        assert top.head.weight is weight and top.state_dict().keys() == source.state_dict().keys()
    assert train_on(top.train(), citations[0], 1) > train_on(top, citations[0], 10)


def test_a_state_dict_whose_terms_need_other_graphs_is_refused(top):
    other = TOPPredictor(from_networkx(nx.cycle_graph(60)), head="none")
    with pytest.raises(RuntimeError, match="terms of this state dict cannot be built"):
        other.load_state_dict(top.state_dict())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_it_follows_a_dtype_and_autocast(top, dtype):
    expected = top(CELLS)
    if dtype != torch.float64:
        with torch.autocast("cpu", dtype):
            assert top(CELLS).equal(expected)
    scores = top.to(dtype)(CELLS)
    scores.mean().backward()
    assert scores.dtype == top.features(CELLS).dtype == top.head.weight.grad.dtype == dtype
    close(scores.float(), expected, 1e-2)


@pytest.mark.slow
def test_it_compiles_whole_even_before_its_first_call(top, fitted_predictor):
    torch.compiler.reset()
    module = copy.deepcopy(fitted_predictor)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for index in (CELLS[:, :500], CELLS):
        close(compiled(index), top(index))
    close(*(torch.autograd.grad(m(CELLS).mean(), list(m.parameters())) for m in (compiled, top)))
    close(compiled.eval()(CELLS), top.eval()(CELLS))


@pytest.mark.skipif(not dist.is_available(), reason="torch has no distributed package")
def test_it_trains_under_ddp(top, citations, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    alone = copy.deepcopy(top)
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        loss = train_on(DistributedDataParallel(top), citations[0], 3)
    finally:
        dist.destroy_process_group()
    assert loss == pytest.approx(train_on(alone, citations[0], 3))


def test_bad_input_is_named(top):
    with pytest.raises(ValueError, match="holds node 60 of graph 1"):
        top(torch.tensor([[0], [60]]))
    with pytest.raises(ValueError, match="at least 12 known links, and there are 4"):
        TOPPredictor(from_networkx(nx.path_graph(3)))
