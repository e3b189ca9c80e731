"""A small model of every kind that can be saved, with a function that gives its results on fixed inputs.

Each module here has `samples()`. ``python -m tests.samples FOLDER`` writes them all, for a new format version.
"""

import pkgutil
from functools import cache
from importlib import import_module


@cache
def all_samples():
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "__main__"]
    parts = [import_module(f"{__name__}.{name}").samples() for name in names]
    merged = {name: sample for part in parts for name, sample in part.items()}
    assert len(merged) == sum(map(len, parts)), "two samples have one name"
    return merged
