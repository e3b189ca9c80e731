import gc
import json
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from tests.properties import budget

matplotlib.use("Agg")
settings.load_profile(budget.PROFILE)


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so the garbage collector need not visit them again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("VINEFUSE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        assert "VINEFUSE_DATA" not in os.environ, f"VINEFUSE_DATA names no folder: {folder}"
        pytest.skip("the public data sets are absent: name their folder in VINEFUSE_DATA")
    return folder


@pytest.fixture(scope="session")
def vinecopula():
    """What the R package VineCopula 2.6.1 returns."""
    return json.loads(Path(__file__).with_name("vinecopula_values.json").read_text())


@pytest.fixture(scope="session")
def readings():
    """Three sensors whose noise is dependent under H0, and less so under H1."""
    rng = np.random.default_rng(1)
    h0 = rng.normal(size=(1500, 3)) + rng.normal(size=(1500, 1))
    h1 = rng.normal(size=(1200, 3)) + 0.5 * rng.normal(size=(1200, 1)) + [1.5, -1.5, 1.0]
    h0.flags.writeable = h1.flags.writeable = False
    return h0, h1
