"""Stationary vines against closed forms and against pyvinecopulib."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vinefuse as vf
from tests.stationary.models import MIXED, Autoregression, chain
from vinefuse._core.copula import uniforms

GAUSSIAN = {"families": ["gaussian"]}


@pytest.mark.parametrize("order", [1, 2])
def test_a_gaussian_autoregression_is_recovered(order):
    truth = Autoregression(order)
    u, fresh = truth.sample(20_000, 0), truth.sample(2000, 1)
    fitted = vf.StationaryVine.fit(vf.pseudo_obs(u), "auto", families=["independence", "gaussian", "clayton"])
    assert fitted.order == order and np.abs(fitted.logpdf(fresh) - truth.logpdf(fresh)).mean() < 0.04


def test_a_clayton_chain():
    u = chain("clayton", 2.0).sample(5000, rng=0).ravel()
    a, b = u[:-1], u[1:]
    expected = np.log(3) - 3 * np.log(a * b) - 2.5 * np.log(a**-2 + b**-2 - 1)
    np.testing.assert_allclose(chain("clayton", 2.0).logpdf(u), np.append(0, expected), atol=1e-10)
    fitted = vf.StationaryVine.fit([u[:2000], u[2000:]], families=["gaussian", "clayton", "gumbel"]).edges[0].copula
    assert (fitted.family, fitted.rotation) == ("clayton", 0) and fitted.parameters[0] == pytest.approx(2, abs=0.15)


def test_the_unrolled_vine_has_the_peers_density():
    peer = pytest.importorskip("pyvinecopulib").Vinecop.from_json(MIXED.unrolled().to_vinecopulib())
    u = MIXED.sample(3, rng=0, paths=200)
    np.testing.assert_allclose(MIXED.logpdf(u).sum(axis=1), np.log(peer.pdf(u.reshape(200, 9))), atol=1e-7)


def test_the_edges_are_those_of_the_unrolled_vine():
    unrolled = {frozenset(edge.conditioned): (edge.tree, edge.conditioning) for edge in MIXED.unrolled().edges}
    dependent = [edge for edge in MIXED.edges if edge.copula.family != "independence"]
    assert len(dependent) == 6 and MIXED.n_parameters == 7
    assert all(unrolled[frozenset(edge.conditioned)] == (edge.tree, edge.conditioning) for edge in dependent)


def test_each_row_uses_only_the_past_of_its_own_recording():
    u = pd.DataFrame(MIXED.sample(40, rng=0), columns=["a", "b", "c"])
    whole, (short, empty, long) = MIXED.logpdf(u), MIXED.logpdf([u[:1], u[:0], u[1:][["c", "a", "b"]]])
    assert np.array_equal(MIXED.logpdf(u[:17]), whole[:17]) and short == whole[:1] and not len(empty)
    assert np.array_equal(long[2:], whole[3:]) and long[0] == pytest.approx(MIXED.cross_section.logpdf(u[1:2])[0])
    assert MIXED.loglik([u[:1], u[1:]]) == pytest.approx(short.sum() + long.sum())


@pytest.mark.parametrize(
    "model", [MIXED, chain("gaussian", 0.9995), chain("clayton", 8.0), vf.StationaryVine(MIXED.cross_section, [])]
)
@pytest.mark.parametrize("paths", [1, 3])
def test_the_residuals_of_a_path_are_its_uniforms(model, paths):
    residuals = model.rosenblatt(model.sample(1500, rng=0, paths=paths))
    np.testing.assert_allclose(
        residuals.swapaxes(0, 1).ravel(), uniforms(1500 * paths, model.dim, 0).ravel(), atol=1e-7
    )


def test_paths_are_stationary():
    u = MIXED.sample(12, rng=0, paths=8000)
    assert min(stats.kstest(u[:, t, j], "uniform").pvalue for t in (0, 1, 11) for j in range(3)) > 0.002
    first, last = (stats.spearmanr(u[:, t : t + 3].reshape(-1, 9)).statistic for t in (0, 9))
    np.testing.assert_allclose(first, last, atol=0.05)


def test_fitted_residuals_are_uniform_and_independent():
    fitted = vf.StationaryVine.fit(MIXED.sample(4000, rng=0), 2)
    w = fitted.rosenblatt(MIXED.sample(4000, rng=1))
    assert max(stats.kstest(column, "uniform").statistic for column in w.T) < 0.035
    assert np.abs(np.corrcoef(np.hstack([w[2:], w[1:-1], w[:-2]]).T) - np.eye(9)).max() < 0.07


def test_a_forecast_bridges_a_gap_and_draws_within_a_tie():
    model, high = chain("gaussian", 0.8), special.ndtr(2.0)
    after_gap = model.sample(1, vf.Intervals([[high], [0], [0]], [[high], [1], [1]]), rng=0, paths=8000)
    after_tie = model.sample(1, vf.Intervals([[0.5]], [[1.0]]), rng=0, paths=8000)
    means = special.ndtri([after_gap, after_tie]).mean(axis=(1, 2, 3))
    np.testing.assert_allclose(means, [2 * 0.8**3, 0.8 * (2 / np.pi) ** 0.5], atol=0.05)


def test_counts_with_gaps_are_fitted_by_their_intervals():
    counts = stats.poisson(1.5).ppf(chain("gumbel", 2.0).sample(4000, rng=0))
    counts[np.random.default_rng(0).random(4000) < 0.1] = np.nan
    u = vf.pseudo_intervals(counts)
    fitted = vf.StationaryVine.fit([u[:1500], u[1500:]])
    pair = fitted.edges[0].copula
    assert pair.family == "gumbel" and pair.parameters[0] == pytest.approx(2, abs=0.15)
    neighbours = vf.Intervals(*(np.hstack([end[:-1], end[1:]]) for end in (u.low, u.high)))
    np.testing.assert_allclose(fitted.logpdf(u)[1:], pair.logpdf(neighbours), atol=1e-9)
    assert stats.kstest(fitted.rosenblatt(u).ravel(), "uniform").pvalue > 0.01


def test_intervals_of_several_variables_have_the_likelihood_of_the_unrolled_vine():
    u = MIXED.sample(3, rng=0, paths=50)
    low, high = np.floor(4 * u) / 4, np.ceil(4 * u) / 4
    low[..., 0] = high[..., 0] = u[..., 0]
    logs = MIXED.logpdf([vf.Intervals(a, b) for a, b in zip(low, high, strict=True)]).sum(axis=1)
    np.testing.assert_allclose(
        logs, MIXED.unrolled().logpdf(vf.Intervals(low.reshape(50, 9), high.reshape(50, 9))), atol=1e-7
    )


def test_the_controls_of_a_vine():
    u = pd.DataFrame(MIXED.sample(1500, rng=0), columns=["a", "b", "c"])
    assert vf.StationaryVine.fit(u, 2, truncation=2, **GAUSSIAN).unrolled().truncation == 2
    assert vf.StationaryVine.fit(u, 2, truncation="auto", **GAUSSIAN).n_parameters < 21
    assert vf.StationaryVine.fit(u, workers=1) == vf.StationaryVine.fit(u, workers=2)
    twice, weighted = (
        vf.StationaryVine.fit([u, u], **GAUSSIAN),
        vf.StationaryVine.fit(u, weights=np.full(1500, 2), **GAUSSIAN),
    )
    np.testing.assert_allclose(twice.logpdf(u), weighted.logpdf(u), atol=1e-8)
    assert vf.StationaryVine.fit(u.sample(frac=1, random_state=0), "auto").order == 0


def test_the_strongest_link_is_found():
    z = np.random.default_rng(0).normal(size=(2001, 3))
    z[1:, 0] += z[:-1, 2]
    links = vf.StationaryVine.fit(vf.pseudo_obs(z), **GAUSSIAN).links
    assert (links[0][0], links[1][0]) == (2, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: vf.StationaryVine.fit(list(u.reshape(50, 4, 3)), 4), "the longest recording has 4 rows"),
        (lambda u: vf.StationaryVine.fit(u, 50), "as one recording of 203 rows has"),
        (lambda u: vf.StationaryVine.fit(u, 51), "an order of at most 50"),
        (lambda u: vf.StationaryVine.fit(u, "bic"), "or 'auto'"),
        (lambda u: vf.StationaryVine.fit(3 * u), "pseudo_obs"),
        (lambda u: vf.StationaryVine(MIXED.cross_section, [], ("acb", "abc")), "no order in which"),
        (lambda u: MIXED.sample(2, [u, u]), "past must be one recording"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(MIXED.sample(200, rng=0))
