import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tgp_top import TOP
from tgp_top.datasets import Synthetic

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks all of torch, PyG and the tests again.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def few_folds(monkeypatch):
    """Heads learn from three folds. For tests of many fits, in which accuracy does not matter."""
    monkeypatch.setattr("tgp_top._thresholds.FOLDS", 3)


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data."""
    folder = os.environ.get("TGP_TOP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TGP_TOP_DATA does not name a folder of real data")
    return Path(folder)


RECIPES = {
    "spectral": lambda **options: TOP(route="spectral", **options),
    "filter": lambda **options: TOP(route="filter", **options),
    "filter-ridge": lambda **options: TOP(route="filter", loss="ridge", **options),
    "truncated": lambda **options: TOP.paper(rank=8, **options),
}


@pytest.fixture(scope="session", params=RECIPES)
def recipe(request):
    """Makes a model of each route."""
    return RECIPES[request.param]


@pytest.fixture(scope="session")
def data():
    return Synthetic((30, 24, 4), 240)[0]


@pytest.fixture(scope="session", params=[*RECIPES, "linear", "network", "labels", "values"])
def fit(request, data):
    """Fits a model of each route, head and kind of tuple."""
    name, steps = request.param, data.tuples[0]
    columns = {
        "labels": {"labels": steps % 3 > 0},
        "values": {"values": steps.sin(), "weights": steps + 1},
    }
    build = RECIPES.get(
        name, lambda: TOP(head="linear" if name in columns else name, bank={"prior": 10})
    )
    return lambda: build().fit(data, data.tuples, **columns.get(name, {}))


@pytest.fixture(scope="session")
def model(fit):
    return fit()
