"""Values on a bounded scale, far from zero, or over many powers of ten."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tgp_top import TOP, evaluate
from tgp_top.baselines.comparison import compare, rivals_of
from tgp_top.data.tuples.observations import Scale
from tgp_top.evaluation.arguments import read_test

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = torch.Generator().manual_seed(0)
EVERY = torch.cartesian_prod(torch.arange(30), torch.arange(20))[
    torch.randperm(600, generator=RANDOM)
].t()
KNOWN, TEST = EVERY[:, :400], EVERY[:, 400:]
LEVEL = torch.randn(30, generator=RANDOM)[EVERY[0]] + torch.randn(20, generator=RANDOM)[EVERY[1]]
RATINGS = (3 + LEVEL).round().clamp(1, 5).double()


def fit(values, **keywords):
    return TOP(head="linear" if keywords else "none").fit(
        [30, 20], KNOWN, values=values[:400], **keywords
    )


@given(st.lists(st.floats(-50, 50), min_size=2, max_size=9))
def test_bending_keeps_the_order_and_the_middle(numbers):
    scores = torch.tensor(sorted(numbers), dtype=torch.float64)
    bent = Scale(0, 1, 5, 0.08).restore(scores)
    assert (bent.diff() >= 0).all() and bent.min() > 1 and bent.max() < 5
    assert (bent == scores)[(scores >= 1.08) & (scores <= 4.92)].all()


@pytest.mark.parametrize("keywords", [{}, {"times": torch.arange(400)}])
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_every_call_keeps_to_the_scale(origin, keywords, tmp_path):
    (model := fit(origin + RATINGS, **keywords)).save(tmp_path / "model")
    scores, (best, nodes) = model.score(TEST), model.recommend(TEST, 1, 20)
    table, why = model.score_all(TEST, 1), model.explain(TEST[:, 0])
    for found in (
        scores,
        table,
        best[nodes >= 0],
        model.top_tuples(9)[0],
        model.predict()["score"],
    ):
        assert origin + 1 < found.min() and found.max() < origin + 5
    assert best[nodes < 0].isneginf().all() and TOP.load(tmp_path / "model").score(TEST).equal(
        scores
    )
    torch.testing.assert_close(table.gather(1, TEST[1, :, None])[:, 0], scores, rtol=0, atol=1e-4)
    assert sum(why.terms.values()) == pytest.approx(float(scores[0]), rel=0, abs=1e-4)
    rows = compare(
        rivals_of(model), read_test(model, TEST, None, None, {"values": origin + RATINGS[400:]})
    )
    assert rows["TOP"]["rmse"] < 0.6 and rows["popularity"]["rmse"] < 1


def test_an_update_keeps_the_origin_and_may_widen_the_scale():
    model, high = fit(1.7e9 + RATINGS), EVERY[0] == LEVEL.argmax().item() % 30
    newer = model.update(EVERY[:, high], values=torch.full((20,), 1.7e9 + 9, dtype=torch.float64))
    assert 5 < newer.score(EVERY[:, high]).max() - 1.7e9 < 9
    assert (model.held_out_scores() - 1.7e9 - 3).abs().max() < 2


def test_values_with_no_ends_are_left_alone():
    assert fit(LEVEL)._scale[:3] == (0, None, None)


def test_values_over_many_powers_of_ten_get_a_warning():
    with pytest.warns(UserWarning, match="powers of ten.*values=np.log10"):
        fit(10 ** (2 + LEVEL))
    assert evaluate(fit(2 + LEVEL), TEST, values=10 ** (2 + LEVEL[400:]))["concordance"] > 0.95
