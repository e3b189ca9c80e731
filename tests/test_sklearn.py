import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import vinefuse as vf
from vinefuse.sklearn import FusionClassifier, NoveltyEstimator


def binary(y):
    return np.where(y == y.min(), y, y.min() + 1) if y.size else y


@pytest.mark.filterwarnings("ignore:.*(too few for a copula|always sends|seems to be the label)")
@parametrize_with_checks([FusionClassifier(), FusionClassifier(bits=None)])
def test_estimator_checks(estimator, check, monkeypatch):
    if sklearn.__version__ == "1.6.0":
        # It makes labels binary by comparing them with the first, so a check that shuffles its rows gets other labels.
        monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_y", lambda _, y: binary(y))
    check(estimator)


@pytest.mark.filterwarnings("ignore:The false-alarm rate is extrapolated")
@parametrize_with_checks([NoveltyEstimator()])
def test_outlier_estimator_checks(estimator, check):
    check(estimator)


def test_the_outlier_estimator_keeps_its_rate_and_its_names():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(13_000, 3)), columns=["a", "b", "c"])
    estimator = NoveltyEstimator().fit(x[:3000])
    assert estimator.detector_.names == ("a", "b", "c") and 0.035 < (estimator.predict(x[3000:]) < 0).mean() < 0.06


@pytest.fixture
def labelled(readings):
    return pd.DataFrame(np.vstack(readings), columns=["a", "b", "c"]), np.repeat(["absent", "present"], [1500, 1200])


def test_in_a_pipeline_and_a_search(labelled):
    pipeline = make_pipeline(StandardScaler(), FusionClassifier())
    search = GridSearchCV(pipeline, {"fusionclassifier__bits": [1, 3]}, scoring="roc_auc", cv=2).fit(*labelled)
    assert search.best_params_ == {"fusionclassifier__bits": 3} and search.best_score_ > 0.9


def test_is_the_detector_and_its_test(labelled, readings):
    classifier, detector = FusionClassifier(bits=2, pf=0.05).fit(*labelled), vf.Detector.fit(*readings, bits=2)
    fired = detector.test(0.05).decide(detector.quantize(labelled[0]))
    assert (classifier.predict(labelled[0]) == "present").tolist() == fired.tolist()
    assert (classifier.decision_function(labelled[0]) > 0).tolist() == fired.tolist()
    assert classifier.detector_.names == ("a", "b", "c")


@pytest.mark.parametrize("pf", [None, 0.05])
def test_pos_label_names_the_alarm(labelled, pf):
    x, y = labelled
    renamed = np.where(y == "present", "event", "noise")
    plain, turned = FusionClassifier(pf=pf).fit(x, y), FusionClassifier(pf=pf, pos_label="event").fit(x, renamed)
    assert turned.classes_.tolist() == ["event", "noise"] and turned.detector_ == plain.detector_
    assert np.array_equal(turned.predict(x) == "event", plain.predict(x) == "present")
    np.testing.assert_allclose(turned.predict_proba(x), plain.predict_proba(x)[:, ::-1])
    np.testing.assert_allclose(np.exp(turned.predict_log_proba(x)), turned.predict_proba(x))
    assert get_scorer("roc_auc")(turned, x, renamed) == pytest.approx(get_scorer("roc_auc")(plain, x, y))
    with pytest.raises(ValueError, match="pos_label is 'event', which is not one of"):
        turned.fit(x, y)


@pytest.mark.parametrize("pos_label", ["absent", "present"])
def test_lost_readings(labelled, pos_label):
    x, y = labelled[0].mask(np.random.default_rng(0).random(labelled[0].shape) < 0.3), labelled[1]
    classifier = FusionClassifier(bits=2, pf=0.05, pos_label=pos_label, families="gaussian").fit(x, y)
    fired = classifier.test_.decide(classifier.detector_.quantize(x))
    assert np.array_equal(classifier.predict(x) == pos_label, fired) and fired[y != pos_label].mean() < 0.06
    assert np.array_equal(classifier.predict(x) == "present", classifier.decision_function(x) > 0)
    assert classifier.class_prior_.tolist() == [1500 / 2700, 1200 / 2700]


def test_whole_weights_are_repeated_rows(labelled):
    (x, y), weights = labelled, np.random.default_rng(0).integers(0, 4, 2700)
    weighted = FusionClassifier(bits=2, pf=0.05, n_jobs=1).fit(x, y, weights)
    repeated = FusionClassifier(bits=2, pf=0.05, n_jobs=-1).fit(x.loc[x.index.repeat(weights)], y.repeat(weights))
    assert np.array_equal(weighted.decision_function(x), repeated.decision_function(x))
    assert weighted.test_ == repeated.test_


def test_fractional_weights_tilt_the_distribution():
    """Weighting a standard normal by exp(z / 2) moves its mean to 1/2."""
    x, y = np.random.default_rng(0).normal(size=(20_000, 2)), np.arange(20_000) % 2
    weights = np.exp(y * x.sum(axis=1) / 2) * 1e-4
    classifier = FusionClassifier(model="independent", thresholds=0.0).fit(x, y, weights)
    assert classifier.detector_.local_pd == pytest.approx([0.6915] * 2, abs=0.015)
    assert classifier.class_prior_[1] == pytest.approx(weights[y == 1].sum() / weights.sum())
    assert clone(classifier).fit(x[::-1], y[::-1], 7 * weights[::-1]).detector_.rule == classifier.detector_.rule


def test_weights_of_classes_change_only_the_prior(labelled):
    plain = FusionClassifier().fit(*labelled)
    balanced = FusionClassifier().fit(*labelled, np.repeat([1 / 1500, 1 / 1200], [1500, 1200]))
    assert balanced.detector_ == plain.detector_ and balanced.class_prior_ == pytest.approx([0.5, 0.5])


def test_copies_are_kept_in_one_fold():
    x, y = np.random.default_rng(0).normal(size=(1200, 3)), np.arange(1200) % 2
    classifier = FusionClassifier(model="empirical", bits=4, pf=0.1).fit(x + y[:, None], y, np.full(1200, 5))
    assert 0.05 < classifier.predict(np.random.default_rng(1).normal(size=(5000, 3))).mean() < 0.125


def test_the_stack(labelled):
    x, y = labelled[0][::5], labelled[1][::5]
    classifier = FusionClassifier(model="auto", bits=2, pf=0.1).fit(x, y)
    assert classifier.test_.method == "validated" and classifier.score(*labelled) > 0.8


def test_labels_that_scikit_learn_does_not_see(labelled):
    x, y = labelled
    classifier = FusionClassifier(model="independent").fit(x.to_dict("list"), y)
    rows = list(x[["c", "a", "b"]].itertuples(index=False))
    assert np.array_equal(classifier.predict_proba(rows), classifier.predict_proba(x))
    assert classifier.predict_proba(np.ma.masked_all((1, 3)))[0] == pytest.approx(classifier.class_prior_)
    with pytest.warns(UserWarning, match="y has the index of X in another order"):
        classifier.fit(x, pd.Series(y)[::-1])
