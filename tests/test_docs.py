"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from docs._examples import BLOCK, with_results

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
EXAMPLES = {name: BLOCK.findall(text) for name, text in TEXTS.items()}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name] and name != "README.md"])
def test_examples(name, tmp_path):
    shown = with_results(TEXTS[name], name, tmp_path)
    assert shown.count("What this code draws") >= len(re.findall(r"^plot\.", TEXTS[name], re.M))


def test_the_front_page_and_the_readme_show_the_same_code_and_the_readme_its_true_output(tmp_path):
    assert EXAMPLES["README.md"] == EXAMPLES["docs/index.md"]
    outputs = re.findall(r"```text\n.*?```", with_results(TEXTS["docs/index.md"], "index", tmp_path), re.S)
    assert len(outputs) == 3 and outputs == re.findall(r"```text\n.*?```", TEXTS["README.md"], re.S)


def test_each_page_has_a_short_title_of_its_own():
    titles = [text.partition("\n")[0] for name, text in TEXTS.items() if name.startswith("docs/")]
    assert len(set(titles)) == len(titles) and max(map(len, titles)) <= 35


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
