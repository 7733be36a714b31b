import pytest

from tgp_top import TOP
from tgp_top.datasets import Synthetic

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


@pytest.fixture(scope="session")
def model(recipe, data):
    return recipe().fit(data, data.tuples)
