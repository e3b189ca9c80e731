"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import dataclasses
import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import vinefuse as vf
from vinefuse import plot, scenarios, sklearn

ROOT = Path(__file__).parents[1]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
EXAMPLES = {name: re.findall(r"```(python|pycon)\n(.*?)```", text, re.S) for name, text in TEXTS.items()}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"__name__": "example"}
    for language, code in EXAMPLES[name]:
        if language == "python":
            exec(compile(code, PAGES[name], "exec"), known)
        else:
            assert not doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(code, known, name, "", 0)).failed
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXTS[name]):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_all_that_is_public():
    names = {name for module in (vf, plot, scenarios, sklearn) for name in module.__all__}
    for kind in (getattr(vf, name) for name in vf.__all__ if name[0].isupper()):
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        names |= {name for name in [*dir(kind), *fields] if name[0] != "_"} - set(dir(tuple))
    assert names - set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", TEXTS["docs/reference.md"])))) == set()
