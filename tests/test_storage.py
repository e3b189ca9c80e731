import gzip
import io
import json
import os
import pickle
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vinefuse as vf
from tests.fuzzing import damaged
from tests.models import random_vine
from vinefuse._core.records import to_record
from vinefuse.scenarios import Scenario
from vinefuse.storage._files import checksum

KEPT = sorted((Path(__file__).parent / "saved").glob("v*/*.json"))
NETWORK = Scenario("noise", vf.StandardCopula("gaussian", 3, correlation=0.5 + np.eye(3) / 2, names=["a", "b", "ç"]))


@cache
def models():
    h0, h1, held = (NETWORK.sample(100, k % 2, rng=k) for k in range(3))
    detector = vf.Detector.fit(h0, h1, bits=[1, 2, 1], direction=["above", "below", "above"])
    raw = vf.Detector.fit(h0, h1, bits=None, margins=(stats.t(9, scale=1.1), [stats.norm(1), None, stats.norm(1)]))
    held[3, 1] = np.nan
    return {
        "pair": vf.PairCopula("tawn", [0.3, 0.8, 2.5], 270),
        "vine": random_vine(5, 0, truncation=3),
        "standard": NETWORK.copula,
        "rule": detector.rule,
        "detector": detector,
        "detector-subsets": vf.Detector.fit(h0, h1, model="vine-subsets"),
        "detector-counts": vf.Detector.fit(h0, h1, bits=5, model="empirical"),
        "detector-boxes": vf.Detector.from_models(*[NETWORK.copula] * 2, stats.norm(), stats.norm(1), bits=5),
        "test-exact": detector.test(0.1, 2, randomize=True),
        "test-infinite": vf.FusionRule([0.9, 0.1], [0, 1]).test(0.5, randomize=True),
        "test-gaussian": detector.rule.test(0.1, 2, method="gaussian"),
        "test-simulated": raw.test(0.1, 2, draws=500),
        "test-calibrated": detector.test(0.1, 2, calibration=held),
    }


def behaviour(model):
    """Results on fixed inputs, some of them lost."""
    grid = (np.arange(1, 121).reshape(24, 5) * 0.6180339887) % 1
    if isinstance(model, vf.PairCopula | vf.Vine | vf.StandardCopula):
        return model.logpdf(grid[:, : getattr(model, "dim", 2)])
    statistic = getattr(model, "_statistic", model)
    x = np.where(grid > 0.93, np.nan, grid * 4 - 1.5)[:, : statistic.sensors]
    decisions = statistic.quantize(x) if isinstance(statistic, vf.Detector) else np.ceil(x / 3) + 0
    if statistic is model:
        return model.llr(decisions)
    return np.array([model.threshold, model.pf, model.pd, *model.decide(decisions, rng=0), *statistic.llr(decisions)])


@pytest.fixture
def file(tmp_path):
    vf.save(models()["detector"], tmp_path / "model.json")
    return tmp_path / "model.json"


def test_saving_and_pickling_change_nothing(file):
    for model in models().values():
        expected = behaviour(model)
        vf.save(model, str(file))
        for copy in (vf.load(file), pickle.loads(pickle.dumps(model))):
            assert copy == model and hash(copy) == hash(model) and repr(copy) == repr(model)
            assert np.array_equal(behaviour(copy), expected)
    assert os.listdir(file.parent) == [file.name]


@pytest.mark.parametrize(
    "path", [path for path in KEPT if path.stem != "results"], ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_files_of_every_format_version_still_open(path):
    """The results were recorded when the files were written. Never write these files anew."""
    recorded = json.loads(path.with_stem("results").read_text())[path.stem]
    np.testing.assert_allclose(behaviour(vf.load(path)), np.array(recorded, float), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends_do_no_harm(file, encoding):
    text = json.dumps(json.loads(file.read_text()), indent=1, sort_keys=True, ensure_ascii=False)
    file.write_text(text, encoding, newline="\r\n")
    assert vf.load(file) == models()["detector"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text.replace("true", "false", 1), "checksum"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "format version 3, from a newer vinefuse"),
        (lambda text: "[1, 2]", "not written by vinefuse.save"),
    ],
)
def test_a_bad_file_is_explained(file, change, message):
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=rf"model\.json.*{message}"):
        vf.load(file)


def test_a_failed_save_keeps_the_earlier_file(file, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before = file.read_bytes()
    with pytest.raises(TypeError, match="not list"):
        vf.save([], file)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        vf.save(models()["pair"], file)
    assert file.read_bytes() == before and os.listdir(file.parent) == [file.name]


def is_part_of(ours, theirs):
    """Whether every entry of our record stands in theirs. An array may be spelled in other ways."""
    if isinstance(ours, dict) and "kind" in ours:
        return all(key in theirs and is_part_of(value, theirs[key]) for key, value in ours.items())
    if isinstance(ours, dict) or (isinstance(ours, list) and ours and isinstance(ours[0], list | dict)):
        return len(ours) <= len(theirs)
    return ours == theirs or np.array_equal(np.ravel(ours).astype(float), np.ravel(theirs).astype(float))


@settings(max_examples=600)
@given(st.data())
def test_damage_is_a_value_error_even_under_a_matching_checksum(tmp_path, data):
    file = tmp_path / "model.json"
    vf.save(models()[data.draw(st.sampled_from(list(models())))], file)
    document = json.loads(file.read_text())
    record = data.draw(damaged(document["model"]))
    file.write_text(json.dumps({**document, "model": record, "sha256": checksum(record)}))
    try:
        model = vf.load(file)
    except ValueError as error:
        assert "model.json" in str(error)
        return
    # What loads is a whole model: it holds what the file says, and gives numbers or a clear refusal.
    assert is_part_of(to_record(model), record) or isinstance(model, vf.Vine)
    vf.save(model, file)
    assert vf.load(file) == model and repr(model)
    try:
        assert not np.isnan(behaviour(model)).any()
    except ValueError as error:
        assert re.search("impossible under both|calibration has|shape", str(error))


@given(st.binary())
def test_any_bytes_are_a_value_error(tmp_path, content):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(ValueError, match=r"model\.json"):
        vf.load(tmp_path / "model.json")


@pytest.mark.parametrize("buffer", [io.BytesIO, io.StringIO])
def test_file_objects(buffer):
    file = buffer()
    vf.save(models()["detector"], file)
    file.seek(0)
    assert vf.load(file) == models()["detector"] and not file.closed


def test_a_compressed_file(tmp_path):
    with gzip.open(tmp_path / "model.json.gz", "wb") as file:
        vf.save(models()["vine"], file)
    with gzip.open(tmp_path / "model.json.gz") as file:
        assert vf.load(file) == models()["vine"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(vf.save, models()["pair"], pipe)
        assert vf.load(pipe) == models()["pair"] and pipe.is_fifo()


def test_a_write_protected_file_is_kept(file):
    file.chmod(0o444)
    with pytest.raises(PermissionError, match="write-protected"):
        vf.save(models()["pair"], file)
    assert vf.load(file) == models()["detector"]


def test_a_huge_foreign_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**32)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"not written by vinefuse\.save"):
        vf.load(tmp_path / "huge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_file_of_ours_opens_whatever_the_order_of_its_entries(file, encoding):
    rule = vf.FusionRule(*np.random.default_rng(0).dirichlet(np.ones(2**16), 2).reshape(2, *[2] * 16))
    vf.save(rule, file)
    file.write_text(json.dumps(dict(reversed(json.loads(file.read_text()).items()))), encoding)
    assert file.stat().st_size > 2**20 and vf.load(file) == rule
