import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, roc_auc_score

from tests.oracles import as_set, some_tuples
from tgp_top import evaluate
from tgp_top.evaluation import protocol


class Table:
    def __init__(self, scores):
        self.scores = torch.as_tensor(scores)

    def score_all(self, index, mode):
        given = tuple(row for j, row in enumerate(index) if j != mode)
        return self.scores.movedim(mode, -1)[given].expand(index.size(1), -1)


def of_order(labels):
    """The metrics of one ranked list of labels."""
    falling = -np.arange(len(labels))
    return {
        "map": average_precision_score(labels, falling),
        "auc": roc_auc_score(labels, falling) if not all(labels) else np.nan,
        "mrr": 1 / (labels.index(True) + 1),
        "hits@2": any(labels[:2]),
        "recall@2": sum(labels[:2]) / sum(labels),
    }


@pytest.mark.parametrize(("sizes", "mode"), [((90,), 0), ((4, 9), 1), ((7, 3, 2), 0), ((2, 70), 1)])
@pytest.mark.parametrize("seed", range(3))
def test_metrics_are_scikit_learns_averaged_over_queries(sizes, mode, seed):
    scores = torch.randn(sizes, dtype=torch.float64)
    test, known = some_tuples(sizes, 2 * (scores.numel() // 3), seed).chunk(2, 1)
    wanted, excluded, rows = as_set(test), as_set(known), []
    for query in {cell[:mode] + cell[mode + 1 :] for cell in wanted}:
        cells = {(*query[:mode], node, *query[mode:]) for node in range(sizes[mode])} - excluded
        rows.append(of_order([c in wanted for c in sorted(cells, key=lambda c: -scores[c])]))
    expected = {name: np.nanmean([row[name] for row in rows]) for name in rows[0]}
    for batch_size in (None, 1, 3):
        got = evaluate(Table(scores), test.repeat(1, 2), mode, known, ks=[2], batch_size=batch_size)
        assert got == pytest.approx(expected)


VALUES = st.sampled_from([-np.inf, 0.0, 1.0, np.inf])


@given(st.lists(st.tuples(VALUES, st.booleans()), min_size=1, max_size=3), VALUES, VALUES, VALUES)
def test_a_tie_earns_its_mean_over_all_orders(items, right, wrong, known):
    items = [*items, (right, True), (wrong, False)]
    orders = [
        tuple(label for _, label in sorted(order, key=lambda item: -item[0]))
        for order in itertools.permutations(items)
    ]
    rows = {order: of_order(list(order)) for order in set(orders)}
    expected = {name: np.mean([rows[o][name] for o in orders]) for name in rows[orders[0]]}
    test = torch.tensor([[i for i, (_, label) in enumerate(items) if label]])
    model = Table([*(score for score, _ in items), known])
    assert evaluate(model, test, 0, torch.tensor([[len(items)]]), ks=[2]) == pytest.approx(expected)


def test_constant_scores_are_random_guessing():
    result = evaluate(Table(torch.zeros(1, 5)), torch.tensor([[0], [2]]), 1)
    chance = sum(1 / rank for rank in range(1, 6)) / 5
    expected = {"map": chance, "mrr": chance, "auc": 0.5, "hits@1": 0.2, "recall@5": 1}
    assert {name: result[name] for name in expected} == pytest.approx(expected)


def test_a_test_tuple_that_is_also_known_stays_a_candidate():
    test = torch.tensor([[1]])
    assert evaluate(Table([3.0, 2.0, 1.0]), test, 0, torch.tensor([[0, 1]]))["map"] == 1


def test_memory_is_bounded_however_many_queries_there_are():
    class Wide:
        largest = 0

        def score_all(self, index, mode):
            self.largest = max(self.largest, index.size(1) * 10**5)
            return -torch.arange(10.0**5).expand(index.size(1), -1)

    model, test = Wide(), torch.stack([torch.arange(10**4), torch.full((10**4,), 3)])
    assert evaluate(model, test, 1, max_queries=400)["mrr"] == pytest.approx(0.25)
    assert 0 < model.largest <= protocol.BLOCK_CELLS


def test_a_module_is_scored_in_eval_mode_and_left_as_it_was():
    class Noisy(torch.nn.Dropout):
        def score_all(self, index, mode):
            return self(torch.arange(50.0)).expand(index.size(1), -1)

    model = Noisy(0.99)
    assert evaluate(model, torch.tensor([[49]]), 0)["map"] == 1 and model.training


@pytest.mark.parametrize(
    ("scores", "test", "mode", "message"),
    [
        ([[0.0, 1], [np.nan, 0]], [[1], [1]], 1, r"NaN score for the query \(1, \?\)"),
        ([[0.0, 1]], [[0], [2]], 1, "node 2 of graph 1"),
        ([[0.0, 1]], [[-1], [0]], 1, "node -1 of graph 0"),
        ([[0.0, 1]], [[], []], 1, "no test tuple"),
        ([[0.0, 1]], [[0], [0]], 2, "mode"),
    ],
)
def test_bad_input(scores, test, mode, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Table(scores), torch.tensor(test, dtype=torch.long), mode)
