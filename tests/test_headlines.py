"""The README's headlines are the figures of the benchmarks."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())


def tables(page, part):
    """Those of one section, each as its rows of cells without the header."""
    text = (ROOT / "docs" / "benchmarks" / f"{page}.md").read_text(encoding="utf-8")
    section = text.split(f"<!-- {part} -->")[1].split("<!--")[0].replace("*", "")
    blocks = [block.splitlines()[2:] for block in section.split("\n\n") if block.startswith("|")]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in block] for block in blocks]


def numbers(cells):
    """A row for each cell."""
    return np.array([[float(x) for x in re.findall(r"\d+(?:\.\d+)?(?:e-\d+)?", cell)] for cell in cells])


def events():
    shares = {(row[0], row[1]): row[2] for row in tables("catches", "summary")[0]}
    yield f"mean share is {shares['1000', 'vinefuse']}, against {shares['1000', 'Chart of prediction errors']}"
    yield f"at one in 5,000 rows it catches {shares['5000', 'vinefuse']}"
    rows = tables("catches", "each")[0]
    ours = numbers([row[2] for row in rows])
    caught = ours[:, 0] / [int(row[1]) for row in rows]
    yield f"catches from {caught.min():.0%} to {caught.max():.0%}"
    yield f"up to {ours[:, 1].max()} times the allowed"


def quiet_data():
    areas = np.array([numbers(row[1:])[:, 0] for row in tables("novelty", "rivals")[0]])
    leads, mean = areas[:-1, 0] - areas[:-1, 1:].max(axis=1), areas[-1]
    assert mean[1:].argmax() == 1  # the Mahalanobis distance with two lags
    yield f"from {-leads.min():.2f} behind the best of six rivals to {leads.max():.2f} ahead"
    yield f"mean AUC is {mean[0]:.3f}, against {mean[2]:.3f} for the Mahalanobis distance with two lags"
    rates = np.array([numbers([row[1], row[3]])[:, 0] for row in tables("novelty", "rates")[1]])
    yield f"gave up to {rates[:, 0].max():.2f}"
    assert (rates[:, 1] < 0.01).sum() == 2
    yield "on two sets it caught under 1%"


def time_course():
    bit, raw = (numbers(table[-1][2:]) for table in tables("memory", "detection"))
    assert bit[2, 0] >= bit[3, 0] and raw[3, 0] >= raw[2, 0]
    yield f"{bit[0, 0]:.3f} with one bit a sensor, against {bit[2, 0]:.3f} for boosting"
    yield f"{raw[0, 0]:.3f} on raw readings, against {raw[3, 0]:.3f} for extra trees"


def single_instants():
    rows = tables("detection", "suite")[0]
    bit, _, raw = (numbers(row[2:7])[:, 0] for row in rows if row[1] == "mean")
    assert bit[2:].argmax() == 1 and raw[2:].argmax() == 2
    yield f"{bit[0]:.3f} with one bit, against {bit[3]:.3f} for boosting and {bit[2]:.3f} for Chair-Varshney"
    yield f"{raw[0]:.3f} on raw readings, against {raw[4]:.3f} for a forest"
    yield f"trails the best rival by up to {-min(float(row[-1]) for row in rows):.3f}"


def false_alarms():
    rows = tables("thresholds", "serial")[0]
    own, default = (numbers([row[k] for row in rows]) for k in (2, 4))
    yield f"gives {default.min():.3f} to {default.max():.3f}"
    yield f"independent instants gives up to {own.max():.2f}"
    drifting = numbers([cell for row in tables("thresholds", "drift")[0] for cell in row[1::2]])
    yield f"gave up to {drifting[:, 0].max():.2f} for 0.05"


def engine():
    def ratios(rows, column):
        found = [float(row[column]) for row in rows]
        return f"{min(found):.0f} to {max(found):.0f} times"

    fits = [row[2:] for row in tables("speed", "fitting")[0]]
    fits += [row[1:] for part in ("controls", "counts") for row in tables("speed", part)[0]]
    yield f"parametric vines are fitted {ratios(fits, 2)}"
    yield f"evaluated and sampled {ratios(tables('speed', 'evaluation')[0], -1)}"
    yield f"match mpmath to {numbers([x for row in tables('accuracy', 'corners')[0] for x in row[1:]]).max():.0e}"


@pytest.mark.parametrize("headline", [events, quiet_data, time_course, single_instants, false_alarms, engine])
def test_the_readme_says_what_was_measured(headline):
    assert [phrase for phrase in headline() if phrase not in README] == []
