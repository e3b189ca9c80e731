"""Speed of real work.

Each side has two threads, and the time is the best of up to five runs in turn. A ratio is the rival's time over ours.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from itertools import cycle

import datasets
import numpy as np
import pyvinecopulib as pv
from common import poisson_counts, race, run, table
from detection import CLASSIFIERS, fitted, stacked
from scipy import stats
from sklearn.mixture import GaussianMixture

import vinefuse as vf

HEADER = ["Work", "Rival", "Ours (s)", "Rival (s)", "Ratio"]


def detectors(arguments: Namespace) -> None:
    """Detectors on raw readings.

    The rivals are those of the page on detection.
    """
    if not arguments.data:
        return
    magic, water = (datasets.suite(arguments.data, name) for name in ("magic", "gecco_water"))

    def rows():
        detector, fresh = fitted(magic, "auto", bits=None), np.vstack(magic.rows.test)
        forest, boosting = (CLASSIFIERS[name]().fit(*stacked(magic.rows.train)) for name in ("forest", "boosting"))
        times = race(partial(detector.llr, fresh), partial(forest.predict_proba, fresh))[0]
        yield ['Score the test rows of MAGIC, `model="auto"`', "the forest", *times]
        live, ours, theirs = detector.monitor(100).start(), cycle(fresh), cycle(fresh[:, None])
        times = race(lambda: live.update(next(ours)), lambda: boosting.predict_proba(next(theirs)), calls=300)[0]
        yield ["One new row of those in a live monitor", "one row in boosting", *times]
        rival = partial(CLASSIFIERS["forest"]().fit, *stacked(water.rows.train))
        times = race(lambda: fitted(water, "vine", bits=None).test(0.01), rival)[0]
        yield ['`gecco_water`, `model="vine"`, from the fit to a test', "fitting the forest", *times]

    table(HEADER, rows())


def densities(arguments: Namespace) -> None:
    """Mixtures and nonparametric vines.

    The mixtures are fitted to the normal scores of MAGIC's H1. The six Poisson columns have 3,000 rows, and means from
    1 to 8. The peer is pyvinecopulib's `tll`, with the quadratic method.
    """
    if not arguments.data:
        return
    z = stats.norm.ppf(vf.pseudo_obs(datasets.magic(arguments.data).train[1]))
    u, counts = np.asarray(datasets.dax(arguments.data)), poisson_counts()
    controls = pv.FitControlsVinecop([pv.BicopFamily.tll], nonparametric_method="quadratic", num_threads=2)
    ours, peer = partial(vf.Vine.fit, families=["nonparametric"]), partial(pv.Vinecop.from_data, controls=controls)

    def rows():
        rivals = [GaussianMixture(2**k, random_state=0) for k in range(6)]
        times = race(partial(vf.Mixture.fit, z), lambda: [rival.fit(z) for rival in rivals])[0]
        yield ["`Mixture.fit`", "`GaussianMixture` with 1, 2, 4, ... 32 components", *times]
        yield ["Nonparametric vine on DAX", "the peer", *race(partial(ours, u), partial(peer, u))[0]]
        discrete = partial(peer, np.c_[counts.high, counts.low], var_types=["d"] * 6)
        yield ["The same on the Poisson columns", "the peer, discrete", *race(partial(ours, counts), discrete)[0]]

    table(HEADER, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of extrapolated rates
    run(__doc__, detectors, densities)
