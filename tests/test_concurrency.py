"""Threads, forks, fresh processes and a cluster give the serial result."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client

import vinefuse as vf
from vinefuse.scenarios import Scenario

NETWORK = Scenario("noise", vf.StandardCopula("clayton", 3, theta=2))
EXECUTORS = {
    "threads": partial(ThreadPoolExecutor, 4),
    **{
        method: partial(ProcessPoolExecutor, 2, multiprocessing.get_context(method))
        for method in ("fork", "spawn")
        if method in multiprocessing.get_all_start_methods()
    },
}


def studies(executor):
    h0, h1 = NETWORK.sample(200, 0, rng=0), NETWORK.sample(200, 1, rng=1)
    detector = vf.Detector.fit(h0, h1, families=["clayton"])
    fit = vf.goodness_of_fit(detector.copulas[0], vf.pseudo_obs(h0), 30, rng=5, executor=executor)
    return fit, NETWORK.roc(detector, 20, 3000, rng=5, executor=executor).pd.tolist()


@pytest.mark.parametrize("kind", EXECUTORS)
def test_executors(kind):
    serial = studies(None)
    with EXECUTORS[kind]() as executor:
        assert studies(executor) == serial


def test_a_local_dask_cluster():
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        assert studies(client.get_executor()) == studies(None)
        with pytest.raises(ValueError, match="get_executor"):
            studies(client)


@pytest.mark.parametrize("kind", EXECUTORS)
def test_shared_models(kind):
    def detector():
        return vf.Detector.fit(samples[0], samples[1], bits=5, families=["clayton"])

    samples = [NETWORK.sample(200, k % 2, rng=k) for k in range(6)]
    decisions, u = list(map(detector().quantize, samples)), list(map(vf.pseudo_obs, samples))
    serial = [x.tolist() for x in map(detector().llr, decisions)], list(map(vf.Vine.fit, u))
    with EXECUTORS[kind]() as pool:
        assert ([x.tolist() for x in pool.map(detector().llr, decisions)], list(pool.map(vf.Vine.fit, u))) == serial
