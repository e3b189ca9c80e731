import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import vinefuse as vf
from vinefuse.sklearn import FusionClassifier


@pytest.mark.filterwarnings("ignore:.*(too few for a copula|hold NaN|always sends)")
@parametrize_with_checks([FusionClassifier(), FusionClassifier(bits=None)])
def test_estimator_checks(estimator, check):
    check(estimator)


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
