import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from sklearn.metrics import precision_recall_curve

from tests import studies
from tgp_top.cli.report import numbers

HOSTILE = "<img src=x onerror=document.write(1)></td>&amp;"
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
FLAGS = {
    "tuples": ["--label", "none", "--value", "none"],
    "labels": [],
    "values": ["--value", "kd"],
}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(dict(attributes))

    def handle_data(self, text):
        if text.strip():
            self.texts.append(text)


def write_report(run, folder, *flags):
    study = studies.study(0, "coded")
    study.listed.assign(drug=study.listed.drug + HOSTILE).to_csv(folder / "t", index=False)
    study.matrix.to_csv(folder / "p")
    graphs = ["--graph", "drug", "--graph", f"protein={folder / 'p'}", "--tuples", folder / "t"]
    result = run("fit", *graphs, "--out", folder / "m", "--report", folder / "r.html", *flags)
    assert result.code == 0, result.err
    return result, folder / "r.html"


@pytest.fixture(scope="module")
def reports(run, tmp_path_factory):
    return {kind: write_report(run, tmp_path_factory.mktemp(kind), *x) for kind, x in FLAGS.items()}


def check(page):
    assert page.tags.count("svg") == 12 and page.tags.count("article") == 10
    assert not {"img", "script", "link"} & set(page.tags) and not {"src", "href"} & page.attributes
    assert sum(bool(re.match(rf"D\d+{re.escape(HOSTILE)} \u2013 ", x)) for x in page.texts) == 10


@pytest.mark.parametrize("kind", FLAGS)
def test_the_page_has_the_printed_metrics_and_the_best_tuples_as_text(run, reports, kind):
    result, path = reports[kind]
    check(page := Page(path.read_text("utf-8")))
    assert "nearest neighbour" in result.out and "popularity" in result.out
    assert set(re.findall(r"\d+\.\d{3}", result.out)) <= set(page.texts)
    best = run("predict", path.with_name("m"), "--top", 1).rows[1]
    texts = page.texts[page.texts.index("Top predictions") - 2 :]
    assert next(x for x in texts if "\u2013" in x).strip() == " \u2013 ".join(best[:2])


@pytest.mark.parametrize("kind", FLAGS)
def test_the_fit_and_its_page_open_with_the_verdict_and_define_each_metric(reports, kind):
    result, path = reports[kind]
    texts, (header, ours, *_) = Page(path.read_text("utf-8")).texts, result.out.splitlines()
    verdict = next(x for x in result.err.splitlines() if re.search("manages|misses them", x))
    assert texts[texts.index("Predicting tuples of drug, protein") + 2] == verdict
    if kind == "tuples":
        ours = next(x for x in result.out.splitlines() if re.match(r"protein +TOP", x))
    figures = dict(zip(header.split(), ours.split(), strict=True))
    said = float(re.search(r"[\d.]+", verdict)[0]) / 100
    expected = float(figures.get("hits@1", figures.get("auc")) or float(figures["rmse"]) / 100)
    assert said == pytest.approx(expected, rel=0.02, abs=0.006)
    for metric in figures.keys() - {"predict", "model"}:
        assert f"  {metric}: " in result.err and any(x.startswith(f"{metric}: ") for x in texts)


def test_with_nothing_held_out_the_page_says_so(run, tmp_path):
    text = write_report(run, tmp_path, "--holdout", 0)[1].read_text("utf-8")
    assert "was not measured" in text and "Calibration" not in text and "Top predictions" in text


def test_the_curve_follows_scikit_learn():
    scores, true = torch.randint(9, (300,)).float(), torch.rand(300) < 0.3
    precision, recall, _ = precision_recall_curve(true, scores)
    expected = np.stack([recall, precision], 1)[-2::-1]
    np.testing.assert_allclose(numbers._precision_recall(scores, true), expected)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome on the PATH")
def test_a_browser_draws_the_plots_and_keeps_ids_as_text(reports, tmp_path):
    from matplotlib.image import imread

    quiet = "disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags = [f"--{flag}" for flag in (*quiet.split(), "disable-component-update", "headless")]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--dump-dom", f"--screenshot={tmp_path / 'page.png'}", "--window-size=1100,5000"]
    command = [BROWSER, *flags, reports["labels"][1].as_uri()]
    check(
        Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode())
    )
    pixels = (imread(tmp_path / "page.png")[..., :3] * 255).round()
    for colour in ((0x1F, 0x83, 0xC4), (0xD5, 0x5E, 0x00)):  # of the model, and of its rival
        assert (pixels == colour).all(2).sum() > 50
