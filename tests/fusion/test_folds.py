"""Folds, the cross-fitting driver, and the effective size of a series."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

import vinefuse as vf
from tests.fusion.streams import recording
from vinefuse.fusion._statistic import pipeline_of
from vinefuse.fusion.scorers._folds import Layout, cross_fit, split
from vinefuse.fusion.scorers._hypotheses import LikelihoodModel
from vinefuse.fusion.scorers._score_series import ScoreSeries


def first_copies(rows):
    return np.array([np.flatnonzero(rows[:, 0] == x)[0] for x in rows[:, 0]])


@given(st.lists(st.integers(0, 30), min_size=1, max_size=8).filter(sum), st.integers(0, 4), st.booleans())
def test_folds_hold_each_row_once_and_keep_gaps_and_groups(lengths, gap, grouped):
    rows, owner = sum(lengths), np.repeat(np.arange(len(lengths)), lengths)
    groups = first_copies(np.random.default_rng(0).integers(rows, size=(rows, 1))) if grouped else np.arange(rows)
    layout = Layout(rows, np.array(lengths), groups if grouped else None)
    folds = split([layout], 3, 2, gap)
    assert (sum(fold.held for fold in folds) == 1).all()
    for fold in folds:
        held = np.flatnonzero(fold.held)
        close = [any(abs(i - j) <= gap and owner[i] == owner[j] for j in held) for i in range(rows)]
        assert fold.train.tolist() == [groups[i] not in groups[close] for i in range(rows)]
        kept, part = np.flatnonzero(fold.train), layout.take(fold.train)
        pieces = np.repeat(np.arange(len(part.lengths)), part.lengths)
        assert (np.diff(pieces) == 0).tolist() == ((np.diff(kept) == 1) & (np.diff(owner[kept]) == 0)).tolist()
        assert (groups[kept][part.leaders] == groups[kept]).all()


def test_blocks_end_with_recordings_where_they_can():
    days = Layout(1000, np.full(10, 100)).assign(2, 4).reshape(10, 100)
    assert np.ptp(days, axis=1).max() == 0 and 4 <= days[:, 0].sum() <= 6
    assert Layout(1000, np.array([1000])).assign(5, 1).tolist() == np.repeat(range(5), 200).tolist()


def test_the_driver_agrees_with_scikit_learn():
    x, y = recording(60), recording(60, seed=1)[:, 0]
    folds = split([Layout(40, np.array([15, 25])), Layout(20)], 4, 1, gap=2)

    def learn(fold):
        model = LinearRegression().fit(x[fold.train], y[fold.train])
        return model, model.predict(x[fold.held])

    [(models, scores)] = cross_fit([learn], folds, lambda fold: fold, workers=2)
    pairs = [(np.flatnonzero(fold.train), np.flatnonzero(fold.held)) for fold in folds]
    np.testing.assert_allclose(scores, cross_val_predict(LinearRegression(), x, y, cv=pairs))
    assert len(models) == 4


def test_the_cost_of_a_model_does_not_change_its_held_out_scores(monkeypatch):
    def held_out(costly):
        monkeypatch.setattr(LikelihoodModel, "costly", costly)
        return pipeline_of(
            vf.Detector.fit(recording(12_000), recording(3000, 1), model="independent", bits=None)
        ).held_out()

    assert held_out(True) == held_out(False)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9, 0.99])
def test_the_effective_size_of_an_autoregression(memory):
    series = [ScoreSeries(recording(50_000, 0, memory, seed, sensors=1)[:, 0], [50_000]) for seed in range(10)]
    time = (1 + memory) / (1 - memory)
    assert np.mean([x.autocorrelation.time() for x in series]) == pytest.approx(time, rel=0.15)
    assert 0.75 < np.mean([x.effective_size() for x in series]) * time / 50_000 < 1.05


def test_the_effective_size_sees_faint_offsets_of_recordings_and_copies():
    rng = np.random.default_rng(0)
    days = rng.normal(size=(200, 500)) + 0.1 * rng.normal(size=(200, 1))
    assert ScoreSeries(days.ravel(), [500] * 200).effective_size() == pytest.approx(200 / (0.01 + 1 / 500), rel=0.3)
    copies = rng.permutation(np.repeat(rng.normal(size=(400, 1)), 20, axis=0))
    assert Layout.of(copies).series(copies[:, 0]).effective_size() == pytest.approx(400)
