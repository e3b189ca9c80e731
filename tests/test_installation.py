"""What a new process sees: compilation, the disk cache, missing extras and the demo."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import vinefuse as vf
from vinefuse._numerics.compiler.kernels import Kernel, padded

DENSITY = "import vinefuse as vf; print(vf.PairCopula('clayton', [1]).pdf([0.5, 0.5])[0])"


def python(*arguments, folder=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=inherited | environment, capture_output=True, text=True)


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(Path(vf.__file__).parent, tmp_path / "vinefuse", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_compiles_what_is_used_once_and_again_after_an_edit(copy):
    first, second = (python("-c", DENSITY, folder=copy) for _ in range(2))
    assert float(first.stdout) == float(second.stdout) == pytest.approx(32 / 27)
    assert (first.stderr.count("compiling"), second.stderr) == (1, "")
    cached = " ".join(path.name for path in copy.rglob("*.nbi"))
    assert "clayton" in cached and "gumbel" not in cached and "student" not in cached

    formulas = copy / "vinefuse" / "pair" / "families" / "clayton.py"
    formulas.write_text(formulas.read_text().replace("return log1p(theta)", "return 2.0 * log1p(theta)"))
    assert float(python("-c", DENSITY, folder=copy).stdout) == pytest.approx(64 / 27)
    assert len(list(copy.rglob("*.nbi"))) == len(cached.split())  # the old entry is cleared


KERNEL = """
import numpy as np
from vinefuse._numerics.compiler.kernels import Kernel
print(Kernel("double", lambda x: [2.0 * x], 1)([np.ones(16)])[0, 0])
"""


def test_a_damaged_cache_means_compiling_again(tmp_path):
    def run():
        result = python("-c", KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
        return result.stdout, "compiling" in result.stderr

    def flipped(content):
        return content[:1500] + bytes(x ^ 0x55 for x in content[1500:1600]) + content[1600:]

    assert run() == ("2.0\n", True)
    for pattern, damage in (("*.nb?", lambda content: content[:20]), ("*.nbc", flipped)):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(damage(file.read_bytes()))
        assert run() == ("2.0\n", True)
    assert run() == ("2.0\n", False)


def test_disabling_the_compiler_gets_a_clear_message():
    assert "cannot run while NUMBA_DISABLE_JIT is set" in python("-c", DENSITY, NUMBA_DISABLE_JIT="1").stderr


def test_works_where_no_cache_can_be_written(copy):
    """A file stands where each cache folder would go, which stops the superuser too."""
    for package in list(copy.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    blocked = str(copy / "vinefuse" / "__pycache__")
    result = python("-c", DENSITY, folder=copy, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert float(result.stdout) == pytest.approx(32 / 27)
    assert not list(copy.rglob("*.nbi"))


@pytest.mark.parametrize(
    ("module", "package", "use"),
    [
        ("matplotlib", "matplotlib", "import vinefuse.plot"),
        ("sklearn", "scikit-learn", "import vinefuse.sklearn"),
        ("tqdm", "tqdm", "vf.Vine.fit(vf.PairCopula('frank', [1]).sample(20, 0), progress=True)"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(module, package, use):
    result = python("-c", f"import sys; sys.modules[{module!r}] = None; import vinefuse as vf; {use}")
    assert f"pip install {package}" in result.stderr.splitlines()[-1]


def test_the_demo_shows_the_vine_ahead_and_two_events():
    comparison, monitored = python("-m", "vinefuse").stdout.split("\n\n")[-2:]
    vine, chair_varshney = (line.split() for line in comparison.splitlines()[-2:])
    assert [line.split()[3] for line in monitored.splitlines()[-2:]] == ["flow", "current"]
    assert (vine[0], chair_varshney[0]) == ("vine", "Chair-Varshney")
    assert float(vine[-1]) > float(chair_varshney[-1]) + 0.03


OUTSIDE = """
import helper
import vinefuse as vf
from vinefuse.pair.families import FAMILIES, Family

FAMILIES["flat"] = Family("flat", (), lambda u, v: {} * helper.size(u), lambda u, v: v, lambda: 0.0, lambda tau: [])
print(vf.PairCopula("flat").logpdf([0.5, 0.5])[0])
"""


def test_a_family_outside_the_package_is_compiled_again_after_any_edit(tmp_path):
    def value(factor, constant):
        (tmp_path / "helper.py").write_text(f"SCALE = {constant}\ndef size(u): return SCALE * u.p")
        result = python("-B", "-c", OUTSIDE.format(factor), folder=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return float(result.stdout), "compiling" in result.stderr

    assert [value(1, 2), value(1, 2), value(3, 2), value(3, 4)] == [(1, True), (1, False), (3, True), (6, True)]


def test_a_formula_that_is_redefined_in_one_process_is_compiled_again():
    def doubled(factor):
        return Kernel("scaled", lambda x: [factor * x], 1)([padded(np.ones(1))])[0, 0]

    assert [doubled(2.0), doubled(3.0)] == [2, 3]


FIRST_FIT = """
import sys
import numpy as np

STARTS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.spawn", "os.exec", "os.system"}
started = []
sys.addaudithook(lambda event, arguments: started.append((event, arguments[:2])) if event in STARTS else None)

import vinefuse as vf

x = np.random.default_rng(0).random((200, 2))
vf.Detector.fit(x, x + 1, model="vine", families=["gaussian"], workers=2)
print(vf.__file__, started, sep="\\n")
"""


def test_a_first_fit_starts_no_process_and_works_from_a_zip_file(copy, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    source = shutil.make_archive(str(elsewhere / "package"), "zip", copy, "vinefuse")
    result = python("-c", FIRST_FIT, folder=elsewhere, PYTHONPATH=source, NUMBA_CACHE_DIR=str(elsewhere / "cache"))
    assert result.returncode == 0, result.stderr
    location, started = result.stdout.splitlines()
    assert location.startswith(source)
    assert started == "[]"
