"""``model="auto"`` against distributions whose likelihood ratio is known."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy import special, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import vinefuse as vf
from vinefuse._core.tables import Table
from vinefuse.fusion._statistic import pipeline_of
from vinefuse.fusion.scorers._folds import Layout
from vinefuse.fusion.scorers._training import Training
from vinefuse.fusion.scorers.stack._stack_fit import learn_stack
from vinefuse.scenarios import Scenario
from vinefuse.vine._controls import Controls

# Two regimes under each hypothesis, with the same margins under both. The last sensor is noise.
CENTRES = 0.9 * np.array([[[1, 1, 1, 1, 0], [-1, -1, -1, -1, 0]], [[1, -1, 1, -1, 0], [-1, 1, -1, 1, 0]]])


def model_of(detector):
    return pipeline_of(detector).sensor_model()


def regimes(n, seed):
    rng = np.random.default_rng(seed)
    return [centres[rng.integers(2, size=n)] + rng.normal(size=(n, 5)) for centres in CENTRES]


def true_llr(z):
    h0, h1 = (special.logsumexp(-np.nansum((z[:, None] - c) ** 2, axis=2) / 2, axis=1) for c in CENTRES)
    return h1 - h0


def auc(score, pair):
    return roc_auc_score(np.repeat([0, 1], [len(x) for x in pair]), score(np.vstack(pair)))


def scorer(detector):
    return lambda z: detector.llr(detector.quantize(z))


def calibration(score, pair):
    """The slope and the intercept of the log-odds on the score: 1 and 0 for a log-likelihood ratio."""
    fit = LogisticRegression(C=1e6).fit(score(np.vstack(pair))[:, None], np.repeat([0, 1], len(pair[0])))
    return fit.coef_[0, 0], fit.intercept_[0]


def with_losses(pair, rate):
    return [np.where(np.random.default_rng(k).random(x.shape) < rate, np.nan, x) for k, x in enumerate(pair)]


def auto(h0, h1, **options):
    return vf.Detector.fit(h0, h1, model="auto", **{"families": ["independence", "gaussian"], **options})


@cache
def fitted(bits):
    return auto(regimes(1500, 0)[0], regimes(600, 1)[1], bits=bits, ordered=False)


def test_it_comes_close_to_the_true_ratio():
    fresh = regimes(2000, 2)
    assert auc(scorer(fitted(None)), fresh) > auc(true_llr, fresh) - 0.012


@pytest.mark.parametrize("bits", [2, 3, None])
@pytest.mark.parametrize("lost", [0, 0.4])
def test_its_llr_is_calibrated_although_the_hypotheses_differ_in_rows(bits, lost):
    slope, intercept = calibration(scorer(fitted(bits)), with_losses(regimes(1500, 3), lost))
    assert abs(slope - 1) < 0.2 and abs(intercept) < 0.12
    assert fitted(bits).llr([np.nan] * 5) == 0


@pytest.mark.parametrize("bits", [2, 3, None])
def test_its_samples_have_its_ratio_and_predict_its_roc(bits):
    detector, rng = fitted(bits), np.random.default_rng(4)
    samples = [model_of(detector).sample(k, 1500, rng) for k in (0, 1)]
    np.testing.assert_allclose(calibration(detector.llr, samples), [1, 0], atol=0.12)
    assert abs(auc(detector.llr, samples) - auc(scorer(detector), regimes(1500, 5))) < 0.03


def test_with_few_patterns_the_rule_is_the_detector():
    detector = fitted(2)
    decisions = detector.quantize(with_losses(regimes(200, 6), 0.2)[0])
    np.testing.assert_allclose(detector.rule.llr(decisions), detector.llr(decisions), atol=1e-12)
    np.testing.assert_allclose(1 - detector.rule.p0[0].sum(), detector.local_pf[0], atol=0.02)


def test_a_large_table_has_the_detectors_ratios_but_for_a_constant():
    detector = auto(*(x[:, :3] for x in regimes(60, 7)), bits=[5, 4, 4], truncation=0)
    decisions = detector.quantize(regimes(50, 8)[0][:, :3])
    assert np.ptp(detector.rule.llr(decisions) - detector.llr(decisions)) < 1e-9


@pytest.mark.parametrize("bits", [2, None])
def test_the_summary_shows_who_carries_the_weight(bits):
    lines = repr(fitted(bits)).splitlines()
    weights = [float(line.split()[-1].rstrip("%")) for line in lines[-5:]]
    assert any(line.startswith("Members:") and "Gaussian mixtures" in line for line in lines)
    assert min(weights[:4]) > 15 and weights[4] < 5 and abs(sum(weights) - 100) < 0.5


@pytest.mark.parametrize("bits", [2, 3, None])
def test_it_is_saved_and_pickled(bits, tmp_path):
    vf.save(fitted(bits), tmp_path / "auto.json")
    z = with_losses(regimes(20, 9), 0.1)[0]
    for copy in (vf.load(tmp_path / "auto.json"), pickle.loads(pickle.dumps(fitted(bits)))):
        assert copy == fitted(bits) and (scorer(copy)(z) == scorer(fitted(bits))(z)).all()
    assert (tmp_path / "auto.json").stat().st_size < 2e6


def test_a_rows_score_does_not_depend_on_the_rows_around_it():
    z, score = with_losses(regimes(30, 10), 0.2)[1], scorer(fitted(None))
    assert [score(row) for row in z] == score(z).tolist()


def test_held_out_scores_are_no_better_than_fresh_ones_and_lost_readings_are_learnt_from():
    h0, h1 = with_losses(regimes(800, 11), 0.15)
    tables, controls = (Table(h0, None, "h0"), Table(h1, None, "h1")), Controls.read(truncation=0)
    model, scores = learn_stack(Training(tables, (Layout(800), Layout(800)), [[None] * 5] * 2, controls))
    scores = np.split(scores, 2)
    fresh = with_losses(regimes(1500, 12), 0.15)
    assert abs(auc(np.asarray, [x[:, None] for x in scores]) - auc(model.log_ratio, fresh)) < 0.025
    assert 0.03 < np.mean(model.log_ratio(fresh[0]) > np.quantile(scores[0], 0.95)) < 0.07
    assert auc(model.log_ratio, fresh) > auc(true_llr, fresh) - 0.02


def test_where_the_vine_is_right_it_is_a_member():
    network = Scenario("noise", vf.StandardCopula("clayton", 3, theta=4.0), signal=[0.5, 0.2, 0.3])
    train, fresh = ([network.sample(n, k, rng=[n, k]) for k in (0, 1)] for n in (500, 3000))
    stack, vine = (vf.Detector.fit(*train, model=model, bits=None) for model in ("auto", "vine"))
    assert "vine" in repr(stack) and auc(stack.llr, fresh) > auc(vine.llr, fresh) - 0.005


def test_without_a_signal_it_claims_no_evidence():
    h0, h1, fresh = np.random.default_rng(13).normal(size=(3, 300, 4))
    assert 0 < np.abs(auto(h0, h1, bits=None).llr(fresh)).mean() < 0.2


@pytest.mark.filterwarnings("ignore:.*always sends the same decision")
@pytest.mark.parametrize("bits", [2, None])
def test_stuck_and_duplicated_sensors_add_no_evidence(bits):
    def readings(n, seed):
        x, jitter = np.random.default_rng(seed).normal(size=(2, 2, n))
        x[1] += 1.5
        return np.stack([x, x, x + 1e-9 * jitter, np.zeros_like(x)], axis=-1)

    score, fresh = scorer(auto(*readings(400, 14), bits=bits)), readings(1000, 15)
    assert auc(score, fresh) > 0.815 and abs(calibration(score, fresh)[0] - 1) < 0.25


def test_one_sensor_and_known_margins():
    rng, z = np.random.default_rng(16), np.linspace(-1, 2, 7)[:, None]
    h0, h1 = rng.normal(size=(600, 2)), rng.normal(size=(600, 2)) + 1
    margins = stats.norm(), stats.norm(1)
    np.testing.assert_allclose(auto(h0[:, :1], h1[:, :1], bits=None).llr(z), z[:, 0] - 0.5, atol=0.35)
    np.testing.assert_allclose(auto(h0[:, :1], h1[:, :1], bits=None, margins=margins).llr(z), z[:, 0] - 0.5, atol=1e-9)
    np.testing.assert_allclose(auto(h0, h1, margins=margins).local_pd, stats.norm.sf(stats.norm.isf(0.1) - 1))


def test_a_hundred_gaussian_sensors_do_as_well_as_with_a_discriminant():
    def readings(n, seed):
        rng = np.random.default_rng(seed)
        return [rng.normal(size=(n, 100)) + rng.normal(size=(n, 1)) + k * np.resize([0.3, -0.1], 100) for k in (0, 1)]

    train, fresh = readings(100, 17), readings(300, 18)
    peer = LinearDiscriminantAnalysis("lsqr", shrinkage="auto").fit(np.vstack(train), np.repeat([0, 1], 100))
    assert auc(auto(*train, bits=None, truncation=0).llr, fresh) > auc(peer.decision_function, fresh) - 0.02
    with pytest.raises(ValueError, match="at most 250 sensors"):
        auto(*np.random.default_rng(0).normal(size=(2, 300, 251)), bits=None)


def test_too_few_rows_give_independent_sensors_and_say_so():
    h0, h1 = regimes(100, 19)
    with pytest.warns(UserWarning, match="h1 has 20 rows, and model='auto' needs 25"):
        detector = auto(h0, h1[:20], bits=None)
    assert (detector.llr(h1) == vf.Detector.fit(h0, h1[:20], model="independent", bits=None).llr(h1)).all()


def test_threads_and_executors_give_the_same_detector(capsys):
    train = with_losses(regimes(60, 20), 0.02)
    alone = model_of(auto(*train, bits=None, workers=1))
    assert model_of(auto(*train, bits=None, workers=3, progress=True)) == alone
    assert "100%" in capsys.readouterr().err
    with ThreadPoolExecutor(2) as executor:
        assert model_of(auto(*train, bits=None, executor=executor)) == alone


def test_a_local_dask_cluster_gives_the_same_detector():
    distributed = pytest.importorskip("distributed")
    train, options = regimes(60, 21), {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert model_of(auto(*train, bits=2, executor=client.get_executor())) == model_of(auto(*train, bits=2))


def test_a_sensor_that_only_tells_the_period_is_trusted_less_in_recordings():
    """The second sensor's level changes at random from one period to the next, and so seems to know the hypothesis."""

    def gain(rng):
        def periods(count, rows, shift):
            levels = np.repeat(rng.normal(size=count), rows)
            return np.column_stack([rng.normal(shift, size=len(levels)), rng.normal(levels, 0.02)])

        train, later = ([periods(*size, shift) for shift in (0, 1.5)] for size in ((5, 200), (400, 5)))
        return auc(auto(*train, bits=None).llr, later) - auc(auto(*train, bits=None, ordered=False).llr, later)

    assert np.mean([gain(np.random.default_rng(seed)) for seed in range(4)]) > 0.1
