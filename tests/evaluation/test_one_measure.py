"""`evaluate`, PyG's metrics, OGB's input and the command rank the same candidates."""

import json

import pytest
import torch
from torch_geometric.metrics import LinkPredHitRatio, LinkPredMRR

from tests.logs import TYPES, loans
from tgp_top import TOP, evaluate
from tgp_top.cli import main
from tgp_top.evaluation import evaluate_pyg, ogb_input
from tgp_top.nn import TOPPredictor

LOG = loans()
PAIRS = LOG[[*TYPES]].drop_duplicates()
ONCE = LOG.loc[PAIRS.index]
#: The rows of a fit and of its test, and the column of any times. A test query has one answer.
CASES = {
    "pairs": (PAIRS[:330], PAIRS[330:].drop_duplicates("reader"), None),
    "events": (LOG[:560], LOG[560:], "date"),
    "events that never repeat": (ONCE[:-60], ONCE[-60:], "date"),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    train, test, times = CASES[request.param]
    fitted = TOP(head="linear").fit(TYPES, train, times=times)
    return fitted, fitted.update(test) if times else fitted, test


def ranks_by_predict(model, test):
    """Where `predict`, which leaves out what the model knows, puts each answer."""
    asked = (model.predict(row.drop("book").to_dict(), top=24) for _, row in test.iterrows())
    places = zip(asked, test["book"], strict=True)
    return torch.tensor([1.0 + best["book"].tolist().index(book) for best, book in places])


def test_every_measure_gives_the_ranks_of_predict(case, tmp_path, capsys):
    fitted, model, test = case
    ranks = ranks_by_predict(model, test)
    own = evaluate(model, test, "book")
    # Only ties are parted in other ways.
    assert own["mrr"] == pytest.approx(float((1 / ranks).mean()), abs=0.003)
    assert evaluate_pyg(LinkPredMRR(24), model, test, "book") == pytest.approx(
        own["mrr"], abs=0.003
    )
    assert evaluate_pyg(LinkPredHitRatio(5), model, test, "book") == pytest.approx(own["hits@5"])
    scores = ogb_input(model, test, mode="book")
    lead = scores["y_pred_neg"] - scores["y_pred_pos"][:, None]
    assert ((lead > 0).sum(1) < ranks).all() and (ranks <= 1 + (lead >= 0).sum(1)).all()
    fitted.save(path := tmp_path / "model.top")
    test.to_csv(rows := tmp_path / "test.csv", index=False)
    assert main(["evaluate", str(path), "--tuples", str(rows), "--predict", "book", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mrr"] == pytest.approx(own["mrr"], abs=1e-4)


def test_a_predictor_leaves_out_its_own_tuples_too():
    index = torch.randint(30, (2, 400)).unique(dim=1)
    train, test = index[:, index.sum(0) % 5 > 0], index[:, index.sum(0) % 5 == 0]
    top = TOPPredictor([30, 30], tuples=train, head="linear")
    assert evaluate(top, test, 1) == evaluate(top, test, 1, train)
    assert evaluate(top, test, 1) != evaluate(top, test, 1, train[:, :0])


@pytest.mark.parametrize("name", CASES)
def test_measuring_on_the_training_rows_warns(name):
    train, _, times = CASES[name]
    model = TOP(head="linear").fit(TYPES, train, times=times)
    for measure in (evaluate, lambda *given: evaluate_pyg(LinkPredMRR(3), *given)):
        with pytest.warns(UserWarning, match="trained on 20 of these 20 tuples"):
            measure(model, train[-20:], "book")


def test_negatives_are_scored_at_the_time_of_their_positive():
    index, times = torch.randint(20, (2, 300)), torch.arange(300)
    model = TOP(head="linear").fit([20, 20], index[:, :280], times=times[:280])
    index, times, negatives = index[:, 280:], times[280:], torch.randint(20, (2, 20, 3))
    model = model.update(index, times=times)
    found = ogb_input(model, index, negatives, times=times)["y_pred_neg"]
    torch.testing.assert_close(found[:, 1], model.score(negatives[..., 1], times=times))
    with pytest.raises(ValueError, match="each needs its own negatives"):
        ogb_input(model, index, negatives[:, 0], times=times)


def test_an_answer_that_its_own_event_first_names_is_left_out():
    fresh = LOG[560:].assign(book=lambda rows: rows["book"].mask(rows.index % 8 == 0, "sequel"))
    model = TOP(head="linear").fit(TYPES, LOG[:560], times="date").update(fresh)
    with pytest.warns(UserWarning, match="left out 1 of 80 test events"):
        assert evaluate(model, fresh, "book") == evaluate(model, fresh[1:], "book")


def test_the_command_measures_events_of_new_nodes(tmp_path, capsys):
    TOP(head="linear").fit(TYPES, LOG[:560], times="date").save(path := tmp_path / "model.top")
    newcomers = LOG[560:].assign(reader=lambda rows: "new-" + rows["reader"])
    newcomers.to_csv(rows := tmp_path / "test.csv", index=False)
    assert main(["evaluate", str(path), "--tuples", str(rows), "--json"]) == 0
    expected = evaluate(TOP.load(path).update(newcomers), newcomers, "book")["mrr"]
    assert json.loads(capsys.readouterr().out)["mrr"] == pytest.approx(expected, abs=1e-4)
