"""A user's own evidence, and positions, through every call."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import Distance

from tests.oracles import all_tuples, as_set, some_tuples
from tgp_top import TOP, _thresholds, evaluate, split_tuples
from tgp_top.baselines import Popularity
from tgp_top.nn import TOPPredictor
from tgp_top.terms.extra.given import Dot, Function, Trained

close = torch.testing.assert_close
SIZES = [150, 200]
GENERATOR = torch.Generator().manual_seed(0)
PLACES = [torch.rand(size, 2, generator=GENERATOR) for size in SIZES]
GAPS = torch.cdist(*PLACES)
LINKS = (torch.rand(SIZES, generator=GENERATOR) < 0.4 * (-((GAPS / 0.1) ** 2)).exp()).nonzero().t()
TRAIN, TEST = split_tuples(LINKS, ratios=(3, 1))
CELLS = some_tuples(SIZES, 300)
#: Their dot product is minus the square of the distance.
VECTORS = (
    torch.cat([2 * PLACES[0], -PLACES[0].square().sum(1, True), -torch.ones(SIZES[0], 1)], 1),
    torch.cat([PLACES[1], torch.ones(SIZES[1], 1), PLACES[1].square().sum(1, True)], 1),
)


def gap(index, times):
    return GAPS[index[0], index[1]]


def memorise(known):
    """It knows the places, and is sure of each tuple that it was trained on."""
    table = -GAPS.clone()
    table[known[0], known[1]] = 5
    return lambda index, times: table[index[0], index[1]]


KINDS = {"function": Function(gap), "dot": Dot(*VECTORS), "trained": Trained(memorise)}


class ByGap:
    def score_all(self, index, mode):
        return -GAPS[index[0]]


@cache
def fitted(kind):
    return TOP().fit(SIZES, TRAIN, mode=1, extra={"km": KINDS[kind]})


def mean_precision(model):
    return evaluate(model, TEST, 1, TRAIN)["map"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_used_and_named(kind):
    model = fitted(kind)
    assert mean_precision(model) > 0.9 * mean_precision(ByGap())
    why = model.explain(TEST[:, GAPS[tuple(TEST)].argmin()])
    assert next(iter(why.terms)) == "km" and why.reasons[0] == "km raises the score"


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_needs_its_functions_again_and_then_gives_the_same_scores(kind, tmp_path):
    model = fitted(kind)
    model.save(tmp_path / "model")
    if kind == "dot":
        assert TOP.load(tmp_path / "model").score(CELLS).equal(model.score(CELLS))
    else:
        with pytest.raises(ValueError, match="fitted with the function 'km'"):
            TOP.load(tmp_path / "model")
    ways = [KINDS[kind], *([Function(memorise(TRAIN))] if kind == "trained" else [])]
    for way in ways:
        assert (
            TOP.load(tmp_path / "model", extra={"km": way}).score(CELLS).equal(model.score(CELLS))
        )
    with pytest.raises(ValueError, match="no extra 'miles'"):
        TOP.load(tmp_path / "model", extra={"miles": KINDS[kind]})


def test_a_training_runs_twice_and_never_sees_the_rows_of_the_head():
    given = []

    def train(known):
        assert torch.is_grad_enabled()
        given.append(as_set(known))
        return memorise(known)

    model = TOP().fit(SIZES, TRAIN, mode=1, extra={"km": Trained(train)})
    model.update(TEST).score(CELLS)
    whole, part = given
    assert whole == as_set(TRAIN) > part and len(part) > 0.6 * len(whole)
    assert model.held_out_scores().max() < model.score(TRAIN).min() + 3


def test_an_update_of_a_loaded_model_leaves_its_training_alone(tmp_path):
    fitted("trained").save(tmp_path / "model")
    model = TOP.load(tmp_path / "model", extra={"km": KINDS["trained"]})
    model.update(TEST)
    assert model.score(TEST).equal(fitted("trained").score(TEST))


def test_a_model_that_gained_a_node_loads_with_the_vectors_of_its_fit(tmp_path):
    extra = {"km": Trained(lambda known: Dot(*VECTORS))}
    newer = TOP().fit(SIZES, TRAIN, extra=extra).update(graphs=[151, 200])
    newer.save(tmp_path / "model")
    close(TOP.load(tmp_path / "model", extra=extra).score(CELLS), newer.score(CELLS))


def test_what_only_memorises_does_no_harm():
    links = some_tuples((80, 80), 900)
    links = links[:, (links[0] % 4 == links[1] % 4) | (torch.arange(900) < 50)]
    train, test = split_tuples(links, ratios=(3, 1))

    def train_on(known):
        table = torch.randn(80, 80, generator=torch.manual_seed(0))
        table[known[0], known[1]] = 9
        return lambda index, times: table[index[0], index[1]]

    models = (
        TOP(head="linear").fit([80, 80], train, extra=x) for x in ({"t": Trained(train_on)}, {})
    )
    with_it, without = (evaluate(model, test, 1)["auc"] for model in models)
    assert with_it > without - 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_new_nodes_get_the_usual_values_until_it_is_given_again(kind):
    newer = fitted(kind).update(graphs=[151, 200])
    queries = torch.tensor([[150], [0]])
    if kind == "function":
        with pytest.raises(ValueError, match=r"extra\['km'\].*update\(extra=\)"):
            newer.score_all(queries, 1)
    else:
        assert newer.score_all(queries, 1).isfinite().all()
    close(newer.score(CELLS), fitted(kind).score(CELLS), atol=0.1, rtol=0)
    rows = torch.arange(151) % 150
    again = {
        "function": Function(lambda index, times: GAPS[rows[index[0]], index[1]]),
        "dot": Dot(VECTORS[0][rows], VECTORS[1]),
        "trained": Trained(lambda known: lambda index, times: -GAPS[rows[index[0]], index[1]]),
    }
    best = newer.update(extra={"km": again[kind]}).recommend(queries, 1, 1)[1]
    assert GAPS[0, best] < 0.1


@pytest.mark.parametrize("outcome", ["labels", "values"])
@pytest.mark.parametrize("is_timed", [False, True])
def test_three_modes_with_labels_or_values_and_times(outcome, is_timed, tmp_path):
    index = some_tuples((30, 30, 5), 900)
    hidden = torch.randn(30, 30, 5, generator=torch.manual_seed(0))
    truth = hidden[tuple(index)]
    column = truth if outcome == "values" else (truth > 0).float()
    seen = []

    def train(known, times=None, labels=None, values=None):
        seen.append((known, times))
        assert (values if labels is None else labels).shape == known.shape[1:]
        return lambda index, times: torch.stack([hidden[tuple(index)], index[0].float()], 1)

    times = {"times": torch.arange(700)} if is_timed else {}
    extra = {"gnn": Trained(train)}
    model = TOP().fit([30, 30, 5], index[:, :700], extra=extra, **{outcome: column[:700]}, **times)
    scores = model.score(index[:, 700:])
    assert roc_auc_score(truth[700:] > 0, scores) > 0.95 and len(seen) == 2
    assert not is_timed or all(x.equal(torch.arange(len(x)).double()) for _, x in seen)
    model.save(tmp_path / "model")
    close(TOP.load(tmp_path / "model", extra=extra).score(index[:, 700:]), scores)


def test_a_function_gets_the_time_of_each_query_and_a_training_only_earlier_events():
    random = np.random.default_rng(0)
    hours = np.arange(600)
    index = torch.tensor(np.stack([random.integers(20, size=600), hours * 7 % 30]))
    dates = np.datetime64("2024-01-01T00") + hours
    start = dates[0].astype("M8[s]").astype(float)

    def is_due(index, times):
        return ((times - start) / 3600 * 7 % 30 - index[1]).abs() < 0.5

    def train(known):
        return lambda index, times: torch.full_like(times, known.size(1))

    extra = {"due": Function(is_due), "seen": Trained(train)}
    model = TOP().fit([20, 30], index[:, :500], mode=1, times=dates[:500], extra=extra)
    later = model.update(index[:, 500:], times=dates[500:])
    assert evaluate(later, index[:, 500:], 1, times=dates[500:], known=index[:, :0])["hits@1"] > 0.9
    found = later.features(index, times=dates)
    assert found["due"].all() and (found["seen"] <= hours)[hours >= 250].all()


def test_a_symmetric_tuple_has_one_score_under_any_function():
    links = some_tuples((30, 30), 120)
    extra = {"first": Function(lambda index, times: index[0] ** 2)}
    model = TOP(symmetric=(0, 1), head="linear")
    model.fit({"n": 30}, links, node_types=["n", "n"], extra=extra)
    cells = all_tuples((30, 30))
    close(model.score(cells), model.score(cells.flip(0)))


def test_vectors_propose_candidates_that_no_tuple_leads_to(monkeypatch):
    monkeypatch.setattr(_thresholds, "WHOLE_CELLS", 0)
    monkeypatch.setattr(_thresholds, "SHORTLIST", 12)
    model = copy.deepcopy(fitted("dot")).update(TEST[:, :1])
    queries = torch.arange(150).expand(2, -1)
    listed, exact = (model.recommend(queries, 1, 1, tolerance=x)[1] for x in (None, 0))
    assert (listed == exact).float().mean() > 0.9


def test_frames_of_vectors_go_by_their_ids():
    rows = pd.DataFrame({"a": TRAIN[0].numpy(), "b": TRAIN[1].numpy()})
    with pytest.raises(ValueError, match="only the tuples name the nodes of a"):
        TOP().fit({"a": None, "b": None}, rows, extra={"km": KINDS["dot"]})
    frames = [pd.DataFrame(x.numpy()).iloc[::-1] for x in VECTORS]
    model = TOP().fit({"a": None, "b": None}, rows, extra={"km": Dot(*frames)})
    close(torch.tensor(model.features(rows)["km"].to_numpy()), -(GAPS[tuple(TRAIN)] ** 2))


@pytest.mark.parametrize("kind", KINDS)
def test_a_predictor_has_the_estimators_scores_and_its_state_dict_loads(kind):
    extra = {"km": KINDS[kind]}
    top = TOPPredictor(SIZES, tuples=TRAIN, mode=1, extra=extra)
    # In training mode, nothing has memorised the link that it is asked about.
    assert top(TRAIN).mean() < top.eval()(TEST).mean() + 1
    close(top(CELLS), fitted(kind).score(CELLS), atol=1e-3, rtol=1e-3)
    other = TOPPredictor(SIZES, tuples=TRAIN, mode=1, seed=1, extra=extra).eval()
    other.load_state_dict(top.state_dict())
    close(other(CELLS), top(CELLS), atol=1e-3, rtol=1e-3)
    assert other.to("meta").sizes == top.sizes


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (
            Function(lambda index, times: index),
            r"must return \[8192\] or \[8192, F\], got \[2, 8192\]",
        ),
        (Function(lambda index, times: 1.0), "must return"),
        (Function(lambda index, times: index[0] / 0 * 0), "NaN or infinity for the tuple"),
        (Function(lambda index, times: index[0].to("meta")), "it returned on meta"),
        (Trained(lambda known: torch.ones(3)), "its training must return a function"),
        (Dot(VECTORS[1], VECTORS[0]), "has 150 nodes, but the shape is"),
        (Dot(VECTORS[0], VECTORS[1][:, :2]), "differ in length"),
        (Dot(VECTORS[0] / 0, VECTORS[1]), "NaN or infinity"),
        (gap, "must be a Function, a Dot or"),
    ],
)
def test_what_is_wrong_is_refused_by_its_name(extra, message):
    with pytest.raises((ValueError, TypeError), match=rf"extra\['mine'\]: .*{message}"):
        TOP().fit(SIZES, TRAIN, extra={"mine": extra})


@pytest.mark.parametrize("model", [TOP(head="none"), TOP.paper(rank=4), Popularity()])
def test_a_model_without_a_head_refuses_it(model):
    with pytest.raises(ValueError, match="extra"):
        model.fit(SIZES, TRAIN, extra={"km": KINDS["function"]})


def placed(first=PLACES[0]):
    data = HeteroData({"a": {"pos": first}, "b": {"pos": PLACES[1]}})
    data["a", "visits", "b"].edge_index = TRAIN
    return data


def test_positions_are_evidence_in_any_unit_and_follow_an_update(tmp_path):
    model = TOP().fit(placed(), mode=1)
    assert mean_precision(model) > 0.9 * mean_precision(ByGap())
    assert "data['a']: used pos as positions" in model.notes
    far = TOP().fit([Data(pos=1e7 + 1e3 * x.double()) for x in PLACES], TRAIN, mode=1)
    close(far.score(CELLS), model.score(CELLS), atol=0.02, rtol=0.01)
    model.save(tmp_path / "model")
    newer = TOP.load(tmp_path / "model").update(
        graphs=placed(torch.cat([PLACES[0], PLACES[1][:1]]))
    )
    assert newer.recommend(torch.tensor([[150], [0]]), 1, 3)[1].eq(0).any()


def test_some_positions_may_be_missing():
    first = PLACES[0].clone()
    first[::10] = torch.nan
    assert mean_precision(TOP().fit(placed(first), mode=1)) > 0.75 * mean_precision(ByGap())


def test_the_distances_that_pyg_puts_on_edges_are_no_weights():
    data = Data(pos=PLACES[0], edge_index=(torch.cdist(PLACES[0], PLACES[0]) < 0.1).nonzero().t())
    plain, measured = (TOP().fit(each) for each in (data, Distance()(data)))
    close(measured.score(CELLS % 150), plain.score(CELLS % 150))
    assert "data: did not use edge_attr" in measured.notes
