import base64
import gzip
import io
import json
import os
import pickle
import re
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

import vinefuse as vf
from tests.fuzzing import damaged
from tests.properties.budget import examples
from tests.samples import all_samples
from vinefuse._core.records import from_record, to_record
from vinefuse.storage._files import VERSION, checksum

pytestmark = pytest.mark.filterwarnings("ignore:With these reports lost")

KEPT = sorted((Path(__file__).parent / "saved").glob("v*/*.json"))


def models():
    return {name: model for name, (model, _) in all_samples().items()}


@pytest.fixture
def file(tmp_path):
    vf.save(models()["detector"], tmp_path / "model.json")
    return tmp_path / "model.json"


def test_saving_and_pickling_change_nothing(file):
    for name, (model, behaviour) in all_samples().items():
        expected = behaviour(model)
        vf.save(model, str(file))
        for copy in (vf.load(file), pickle.loads(pickle.dumps(model))):
            assert copy == model and repr(copy) == repr(model), name
            assert name.startswith("live") or hash(copy) == hash(model)
            assert np.array_equal(behaviour(copy), expected), name
    assert os.listdir(file.parent) == [file.name]


@pytest.mark.parametrize(
    "path", [path for path in KEPT if path.stem != "results"], ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_files_of_every_format_version_still_open(path):
    """The results were recorded when the files were written. Never write these files anew."""
    recorded, (_, behaviour) = json.loads(path.with_stem("results").read_text())[path.stem], all_samples()[path.stem]
    np.testing.assert_allclose(behaviour(vf.load(path)), np.array(recorded, float), rtol=1e-7, atol=1e-9)


def test_every_kind_of_record_has_a_kept_file():
    """All but a margin made of the user's own code, which refuses to be saved."""
    source = " ".join(path.read_text(encoding="utf-8") for path in Path(vf.__file__).parent.rglob("*.py"))
    kept = " ".join(path.read_text(encoding="utf-8") for path in KEPT if path.parent.name == f"v{VERSION}")
    assert set(re.findall(r'kind="([A-Z]\w+)"', source)) - {"CustomMargin"} == set(re.findall(r'"kind": "(\w+)"', kept))


def test_a_detector_of_version_1_keeps_the_models_own_test():
    detector, saved = (
        vf.load(Path(__file__).parent / "saved" / "v1" / f"{name}.json") for name in ("detector", "test-exact")
    )
    test = detector.test(0.1, 2, randomize=True)
    assert repr(test) == repr(saved) and (test.threshold, test.pd) == pytest.approx(
        (saved.threshold, saved.pd), rel=1e-12
    )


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
        (
            lambda text: text.replace(f'"version": {VERSION}', '"version": 99'),
            "format version 99, from a newer vinefuse",
        ),
        (lambda text: "[1, 2]", "not written by vinefuse.save"),
    ],
)
def test_a_bad_file_is_explained(file, change, message):
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=rf"model\.json.*{message}"):
        vf.load(file)


@pytest.mark.parametrize("fault", [TypeError, AttributeError, KeyError, ValueError])
def test_a_fault_of_ours_is_not_called_damage(file, monkeypatch, fault):
    def broken(self):
        raise fault("a library has changed")

    monkeypatch.setattr(vf.Detector, "__post_init__", broken)
    with pytest.raises(ValueError, match=r"is intact.*a library has changed.*fault of vinefuse") as caught:
        vf.load(file)
    assert "damaged" not in str(caught.value) and isinstance(caught.value.__cause__, fault)


def test_records_see_through_type_aliases():
    item, values = TypeVar("item"), np.array([1.5, 2.5])
    array = TypeAliasType("array", np.ndarray[Any, np.dtype[item]], type_params=(item,))
    for annotation in (array, array[Any], TypeAliasType("floats", array[np.float64]), np.ndarray, NDArray[Any]):
        assert np.array_equal(from_record(to_record(values), annotation), values)
        assert np.array_equal(from_record(to_record([values]), tuple[annotation, ...])[0], values)
        with pytest.raises(ValueError, match="stands where a ndarray belongs"):
            from_record(1.5, annotation)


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


def entries(array):
    """Of a saved array, read here without the package's help."""
    if "packed" in array:
        content = zlib.decompress(base64.b64decode(array["packed"]))
        return np.frombuffer(content, np.dtype(array["type"]).newbyteorder("<")).reshape(array["shape"])
    return np.array(array["values"], array["type"]).reshape(array["shape"])


def is_part_of(ours, theirs):
    """Whether every entry of our record stands in theirs, with the same value. A number may be spelled otherwise."""
    if isinstance(ours, dict) and "shape" in ours:
        return np.array_equal(*np.atleast_1d(entries(ours), entries(theirs)), equal_nan=True)
    if isinstance(ours, dict) and ours.get("kind") == "Vine":  # edges that are left out are independent
        given = {frozenset(edge["variables"]): edge["copula"] for edge in theirs["edges"]}
        pairs = ((edge["copula"], given.get(frozenset(edge["variables"]))) for edge in ours["edges"])
        return ours["names"] == theirs["names"] and all(is_part_of(own, other or own) for own, other in pairs)
    if isinstance(ours, dict):
        return all(key in theirs and is_part_of(value, theirs[key]) for key, value in ours.items())
    if isinstance(ours, list):
        return len(ours) == len(theirs) and all(map(is_part_of, ours, theirs))
    return ours == theirs or float(ours) == float(theirs)


def test_the_comparison_of_records_sees_one_changed_entry():
    small, large = (to_record(np.arange(size) / 7) for size in (5, 2000))
    assert is_part_of([small, large], [small, large])
    for size, record in ((5, small), (2000, large)):
        assert not is_part_of([record], [to_record(np.append(np.arange(size - 1) / 7, 0))])


@pytest.mark.filterwarnings("ignore::UserWarning")
@examples(600)
@given(st.data())
def test_damage_is_a_value_error_even_under_a_matching_checksum(tmp_path, data):
    file = tmp_path / "model.json"
    original, behaviour = all_samples()[data.draw(st.sampled_from(list(all_samples())))]
    record = data.draw(damaged(to_record(original)))
    file.write_text(json.dumps({"format": "vinefuse", "version": VERSION, "sha256": checksum(record), "model": record}))
    try:
        model = vf.load(file)
    except ValueError as error:
        assert "model.json" in str(error)
        return
    # What loads is a whole model: it holds what the file says, and gives numbers or a clear refusal.
    assert is_part_of(to_record(model), record)
    vf.save(model, file)
    assert vf.load(file) == model and repr(model)
    try:
        assert not np.isnan(behaviour(model)).any()
    except ValueError as error:
        assert re.search("impossible under both|different columns|shape|needs held-out|model of the event", str(error))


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
