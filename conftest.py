"""The examples in docstrings take numpy and vinefuse as imported."""

import numpy as np
import pytest

import vinefuse as vf


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, vf=vf)
