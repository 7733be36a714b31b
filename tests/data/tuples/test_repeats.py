"""A repeated row is one more observation."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tgp_top import TOP
from tgp_top.data.tuples.events import Events
from tgp_top.data.tuples.observations import distinct, observe
from tgp_top.io.graphs.edge_list import merge_edges

close = torch.testing.assert_close
ENDS = ["a", "b"]


def random_rows(seed, count=60, nodes=4):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.integers(nodes, size=(count, 2)), columns=ENDS)
    return rows.assign(y=random.integers(2, size=count), w=random.uniform(1, 3, count))


def index_of(rows):
    return torch.tensor(rows[ENDS].to_numpy().T)


def merged_by_pandas(rows, pair):
    if pair:
        turned = rows[rows["a"] != rows["b"]].rename(columns={"a": "b", "b": "a"})
        rows = pd.concat([rows, turned])
    sums = rows.assign(y=rows["y"] * rows["w"]).groupby(ENDS).sum()
    return torch.tensor((sums["y"] / sums["w"]).to_numpy()), torch.tensor(sums["w"].to_numpy())


@pytest.mark.parametrize("pair", [None, (0, 1)])
@pytest.mark.parametrize("kind", ["labels", "values"])
@given(seed=st.integers(0, 999))
def test_a_tuple_has_the_mean_and_the_whole_weight_of_its_rows(kind, pair, seed):
    rows = random_rows(seed)
    means, weights = merged_by_pandas(rows, pair)
    found = observe(index_of(rows), pair, **{kind: rows["y"]}, weights=rows["w"])
    close(found.targets, means.float())
    close(found.weights * found.unit, weights.float())

    columns = (rows[name].to_numpy(np.float32) for name in "wy")
    events = Events(index_of(rows).numpy(), np.arange(60.0) % 3, *np.float32([*columns])).in_order(
        pair
    )
    timed = distinct(events, kind, torch.device("cpu"))
    close(timed.targets, found.targets)
    close(timed.weights / timed.weights.sum(), found.weights / found.weights.sum())


@given(seed=st.integers(0, 999))
def test_the_direction_of_a_row_never_changes_a_rate_and_a_second_listing_adds_nothing(seed):
    rows = random_rows(seed).query("a != b").assign(w=1.0)
    found = observe(index_of(rows), (0, 1), labels=rows["y"])
    close(found.targets, merged_by_pandas(rows, (0, 1))[0].float())
    both = torch.cat([index_of(rows), index_of(rows).flip(0)], 1)
    twice = observe(both, (0, 1), labels=np.tile(rows["y"], 2))
    close(twice.weights_or_ones() * twice.unit, merged_by_pandas(rows, (0, 1))[1].float())


def impressions(seed):
    """Each of some pairs is shown four times on one day, and a fifth of the rows are clicks."""
    random = np.random.default_rng(seed)
    rows = random_rows(seed, 450, 45).query("a != b").drop(columns="w")
    rows = pd.concat([rows.assign(day=random.integers(60, size=len(rows)))] * 4, ignore_index=True)
    return rows.assign(y=(random.random(len(rows)) < 0.2).astype(int))


@pytest.mark.parametrize("form", ["index", "frame"])
@pytest.mark.parametrize("pair", [None, (0, 1)])
@pytest.mark.parametrize("timed", [False, True])
def test_labels_that_disagree_give_their_rate(timed, pair, form):
    rows, model = impressions(0), TOP(head="linear", symmetric=pair)
    if form == "index":
        times = rows["day"] if timed else None
        model.fit({"n": 45}, index_of(rows), node_types=["n", "n"], labels=rows["y"], times=times)
    else:
        table = rows.rename(columns={"a": "n_1", "b": "n_2"})
        model.fit({"n": None}, table, labels="y", times="day" if timed else "none")
    assert model.probability(torch.randint(45, (2, 500))).mean() == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("timed", [False, True])
def test_replicates_of_a_symmetric_pair_give_their_mean(timed):
    rows = impressions(1)
    values = np.random.default_rng(0).normal(5, 1, len(rows))
    model = TOP(head="linear", symmetric=(0, 1)).fit(
        {"n": 45},
        index_of(rows),
        node_types=["n", "n"],
        values=values,
        times=rows["day"] if timed else None,
    )
    assert model.score(index_of(rows)).mean() == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("pair", [None, (0, 1)])
@pytest.mark.parametrize("kind", ["labels", "values"])
def test_an_update_counts_its_rows_beside_those_of_the_fit(kind, pair):
    rows = random_rows(2, 400, 12)
    parts = [(index_of(x), {kind: x["y"], "weights": x["w"]}) for x in (rows[:300], rows[300:])]
    model = TOP(head="linear", symmetric=pair)
    model.fit({"n": 12}, parts[0][0], node_types=["n", "n"], **parts[0][1])
    seen = model.update(parts[1][0], **parts[1][1])._state.training
    means, weights = merged_by_pandas(rows, pair)
    close(seen.targets, means.float())
    close(seen.weights * seen.weight_unit, weights.float())


def test_a_tuple_is_corrected_by_removing_it_in_the_same_update():
    index = torch.cartesian_prod(torch.arange(8), torch.arange(8)).t()
    model = TOP(head="linear").fit([8, 8], index, values=torch.arange(64.0))
    first = index[:, :1]
    assert model.update(first, values=[9.0])._state.training.targets[0] == 4.5
    assert model.update(first, values=[9.0], remove=first)._state.training.targets[0] == 9


@given(seed=st.integers(0, 999), size=st.sampled_from([9, 2**30]))
def test_an_edge_list_gives_repeats_their_mean_and_a_pair_its_larger_direction(seed, size):
    rows = random_rows(seed, nodes=9)
    means = rows.groupby(ENDS, as_index=False)["w"].mean()
    expected = means.groupby([means[ENDS].min(axis=1), means[ENDS].max(axis=1)])["w"].max()
    found = merge_edges(*(rows[name].to_numpy() for name in "abw"), size)
    assert [*zip(found.row, found.col, strict=True)] == [*expected.index]
    assert found.data == pytest.approx(expected.to_numpy())
