"""Saved files keep their scores, explanations, decisions and events."""

from pathlib import Path

import numpy as np
import pytest

import vinefuse as vf
from tests.pinned.results import FILE, results_of, saved_files
from vinefuse.storage._files import VERSION

SAVED = Path(__file__).parent / "saved"
FOLDERS = sorted([*SAVED.glob("v*"), *SAVED.glob("v*/larger")])
FILES = [path for folder in FOLDERS for path in saved_files(folder)]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.relative_to(SAVED).with_suffix("").as_posix())
def test_a_saved_file_repeats_its_recorded_results(path):
    prefix = f"{path.stem}/"
    with np.load(path.with_name(FILE)) as file:
        recorded = {key.removeprefix(prefix): file[key] for key in file.files if key.startswith(prefix)}
    results = results_of(vf.load(path))
    assert results.keys() == recorded.keys()
    for name, values in results.items():  # they were recorded in single precision
        np.testing.assert_allclose(values, recorded[name], rtol=1e-6, atol=1e-6, err_msg=name)


def test_the_present_version_has_its_results():
    assert (SAVED / f"v{VERSION}" / FILE).is_file()
