"""Text, dates and sparse features, and which features go with which."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array, random_array
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data

from benchmarks.problems.across import planted_features
from tgp_top import TOP, _thresholds
from tgp_top.data.graphs.features import to_unit_features
from tgp_top.data.graphs.largest_products import largest_products
from tgp_top.data.graphs.neighbors import feature_graph
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.io import ReadError, read_graph
from tgp_top.io.graphs.text import words_of
from tgp_top.nn import TOPPredictor
from tgp_top.terms.learned_features import Basis, bilinear

TOPICS = 10


def library(count=300, letter=0x61, space=" "):
    """Each paper has words of its topic, and each reader reads one topic."""
    rng = np.random.default_rng(0)
    words = ["".join(map(chr, letter + rng.integers(20, size=4))) for _ in range(20 * TOPICS)]
    texts = [space.join(rng.choice(words[n % TOPICS :: TOPICS], 6)) for n in range(count)]
    papers = pd.DataFrame({"paper": [f"p{n}" for n in range(count)], "title": texts})
    links = [
        (f"u{u}", f"p{n}")
        for u in range(100)
        for n in rng.choice(range(u % TOPICS, 240, TOPICS), 6)
    ]
    return papers, pd.DataFrame(links, columns=["user", "paper"])


@cache
def fitted():
    papers, links = library()
    return TOP().fit({"user": None, "paper": papers[:270]}, links, mode="paper")


def is_on_topic(model, new):
    found = model.predict({"user": [f"u{u}" for u in range(100)]}, 1, [f"p{n}" for n in new])
    return (found["user"].str[-1] == found["paper"].str[-1]).mean()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Graph-based, ﬁne STRAßE!", ["graph", "based", "fine", "strasse"]),
        ("हिन्दी भाषा।", ["हिन्दी", "भाषा"]),
        ("图神经 net", ["图", "神", "经", "net", "图神", "神经"]),
    ],
)
def test_words_in_any_script(text, words):
    assert words_of(text) == words


@pytest.mark.parametrize("endings", [[", in stock", ", pack of 2", ""], [" | The Shop"]])
def test_text_that_ends_in_a_common_phrase_is_no_list_of_categories(endings):
    papers = library()[0]
    found = read_graph(papers.assign(title=papers["title"] + np.resize(endings, len(papers))))
    assert any("as text" in note for note in found.notes)


def test_a_column_of_text_is_scikit_learns_tf_idf():
    papers = library()[0]
    found = read_graph(papers)
    texts = papers.set_index("paper").loc[found.ids, "title"]
    expected = TfidfVectorizer(sublinear_tf=True).fit_transform(texts)
    np.testing.assert_allclose(found.values.toarray(), expected.toarray(), atol=1e-6)
    assert any("as text" in note for note in found.notes)


@pytest.mark.parametrize("header", ["title", "abstract", "plot"])
@pytest.mark.parametrize("script", [(0x61, " "), (0x430, " "), (0x4E00, "")])
def test_text_is_found_under_any_header(header, script, tmp_path):
    library(60, *script)[0].set_axis(["key", header], axis=1).to_csv(
        tmp_path / "x.csv", index=False
    )
    assert isinstance(read_graph(tmp_path / "x.csv").values, csr_array)


def test_names_are_no_text():
    frame = pd.DataFrame({"id": range(30), "name": [f"Drug {n}" for n in range(30)]})
    assert read_graph(frame).kind == "nodes"


def test_new_papers_are_found_by_their_words_also_after_loading(tmp_path):
    papers, links = library()
    assert is_on_topic(fitted(), range(240, 270)) > 0.95
    fitted().save(tmp_path / "x")
    for model in (fitted(), TOP.load(tmp_path / "x")):
        added = model.add_nodes(papers[270:], "paper")
        assert is_on_topic(added, range(270, 300)) > 0.95
        old = torch.stack([torch.arange(90), torch.arange(0, 270, 3)])
        torch.testing.assert_close(added.score(old), fitted().score(old))
        assert is_on_topic(model.update(graphs={"paper": papers[270:]}), range(270, 300)) > 0.95
    with pytest.raises(ValueError, match="title"):
        fitted().add_nodes(papers[270:].rename(columns={"title": "abstract"}), "paper")
    assert is_on_topic(fitted().on({"paper": papers}, links), range(270, 300)) > 0.95


def test_a_reason_names_the_words_in_common():
    titles = library()[0].set_index("paper")["title"]
    reason = fitted().explain({"user": "u3", "paper": "p243"}).reasons[0]
    other = reason.split(" is linked to ")[1].split(",")[0]
    shared = {*titles[other].split()} & {*titles["p243"].split()}
    named = {word.strip("'") for word in reason.split("sharing ")[1].rstrip(")").split(", ")}
    assert named and named <= shared


def test_text_beside_numbers_is_a_table_of_its_own():
    papers, links = library()
    papers = papers.assign(
        pages=np.random.default_rng(0).integers(50, size=300), area=[*"ab"] * 150
    )
    model = TOP().fit({"user": None, "paper": papers[:270]}, links, mode="paper")
    assert len(model._state.training.sides["paper"].nodes.features) == 2
    assert is_on_topic(model.add_nodes(papers[270:], "paper"), range(270, 300)) > 0.95


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d %b %Y", "%d.%m.%Y", None]
)
def test_dates_are_numbers(form):
    days = pd.date_range("2020-01-01", periods=40, freq="11D")
    frame = pd.DataFrame(
        {
            "id": range(40),
            "size": np.arange(40) % 7,
            "opened": days.strftime(form) if form else days,
        }
    )
    expected = read_graph(frame.assign(opened=11.0 * np.arange(40) + 1e4)).values
    np.testing.assert_allclose(read_graph(frame).values, expected, atol=1e-9)


def test_later_dates_are_read_in_the_fits_order_and_doubtful_ones_refused():
    days = pd.date_range("2020-01-01", periods=40, freq="D")
    frame = pd.DataFrame(
        {"shop": [f"s{n}" for n in range(40)], "opened": days.strftime("%d/%m/%Y")}
    )
    links = pd.DataFrame({"user": [*"abcd"], "shop": ["s0", "s1", "s30", "s31"]})
    model = TOP().fit({"user": None, "shop": frame}, links)
    newer = model.update(graphs={"shop": pd.DataFrame({"shop": ["new"], "opened": ["03/02/2020"]})})
    [features] = newer._state.training.sides["shop"].nodes.features
    torch.testing.assert_close(features[-1], features[model.ids["shop"].index("s33")])
    with pytest.raises(ReadError, match="a date in column 'opened' may be"):
        read_graph(frame[:10])


@given(seed=st.integers(0, 1000), rows=st.integers(1, 30), count=st.integers(1, 6))
def test_the_largest_products_of_two_matrices(seed, rows, count):
    left, right = (random_array(x, density=0.4, rng=seed).tocsr() for x in ((rows, 9), (9, 20)))
    found = largest_products(left, right, count, is_square=False, drops_ties=False).toarray()
    expected = (left @ right).toarray()
    np.testing.assert_allclose(np.sort(found)[:, -count:], np.sort(expected)[:, -count:], atol=2e-4)
    np.testing.assert_allclose(found, expected * (found > 0), atol=1e-5)


@pytest.mark.parametrize("layout", [csr_array, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
def test_sparse_features_give_the_graph_of_dense_ones(layout):
    x = torch.rand(50, 30) * (torch.rand(50, 30) < 0.4)
    dense, sparse = (
        feature_graph(to_unit_features(each, ""), 4).dense() for each in (x, layout(x))
    )
    torch.testing.assert_close(dense, sparse)
    x[7, 3] = torch.inf
    with pytest.raises(ValueError, match="node 7 has a NaN or infinite"):
        to_unit_features(layout(x), "")


def test_sparse_features_stay_sparse(monkeypatch):
    monkeypatch.setattr(_thresholds, "DENSE_SIMILARITY_NODES", 100)
    monkeypatch.setattr(csr_array, "toarray", None)
    papers, links = library()
    words = read_graph(papers).values
    words.resize(300, 2**22)  # As a dense table, that is 5 GB.
    index = torch.tensor(links.map(lambda x: int(x[1:])).to_numpy()).t()
    tracemalloc.start()
    model = TOP().fit([100, Data(x=words)], index, mode=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**29 and model.recommend(index[:, :5], 1)[1].min() >= 0


@given(seed=st.integers(0, 100))
def test_the_bilinear_form_is_the_shrunk_svd_of_the_mean_product(seed):
    rng = np.random.default_rng(seed)
    tables = rng.normal(size=(2, 400, 5)).astype(np.float32)
    pairs = np.stack(
        [np.arange(400), np.argsort(tables[1, :, 0])[tables[0, :, 1].argsort().argsort()]]
    )
    bases = [Basis.of(NodeSet("", 400, features=[torch.from_numpy(x)])) for x in tables]
    first, second = (each.weights for each in bilinear(bases, pairs, np.ones(400)))
    form = first[:-1] @ second[:-1].T
    assert first.shape[1] == 1 and form[1, 0] == pytest.approx(0.95 - 2 * (6 / 400) ** 0.5, abs=0.2)
    assert np.abs(np.delete(form, 5)).max() < 0.2


def test_noise_gives_no_term():
    graphs = [Data(x=torch.randn(300, 20)) for _ in "ab"]
    model = TOP(head="linear").fit(graphs, torch.randint(300, (2, 1500)))
    assert "learned" not in model.settings["bank"]["kernels"]


def test_planted_features_serve_new_nodes_and_other_graphs(tmp_path):
    case, other = planted_features(0, 800)
    model = TOP().fit(case.graphs, case.train)
    assert case.measure(model)["auc"] > 0.84
    assert other.measure(model.on(other.graphs, other.train))["auc"] > 0.84
    test = case.measure.test
    added = model.add_nodes(mode="user", features=case.graphs["user"].x[:160])
    torch.testing.assert_close(added.score(test), model.score(test))
    twins = added.score(test + torch.tensor([[800], [0]]))
    assert roc_auc_score(case.measure.truth, twins) > 0.84
    model.save(tmp_path / "x")
    assert TOP.load(tmp_path / "x").score(test).equal(model.score(test))
    top = TOPPredictor(model).eval()
    again = TOPPredictor(case.graphs, tuples=case.train, seed=1).eval()
    again.load_state_dict(top.state_dict())
    torch.testing.assert_close(again(test), model.score(test), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("role", ["labels", "values"])
def test_features_are_learned_for_outcomes_of_three_modes(role):
    tables = [torch.randn(size, 30) for size in (400, 6, 400)]
    index = torch.stack([torch.randint(len(x), (6000,)) for x in tables])
    truth = tables[0][index[0], 0] * tables[2][index[2], 1]
    outcomes = truth if role == "values" else (truth > 0).float()
    is_new = index[0] < 60
    graphs = [Data(x=tables[0]), 6, Data(x=tables[2])]
    model = TOP().fit(graphs, index[:, ~is_new], **{role: outcomes[~is_new]})
    assert roc_auc_score(truth[is_new] > 0, model.score(index[:, is_new])) > 0.9
