import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data."""
    folder = os.environ.get("TGP_TOP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TGP_TOP_DATA does not name a folder of real data")
    return Path(folder)
