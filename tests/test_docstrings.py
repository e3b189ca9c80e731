"""Everything public has a docstring in numpydoc form, and stands in the reference."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.validate import validate

import vinefuse as vf
from vinefuse import plot, scenarios, sklearn

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (vf, plot, scenarios, sklearn)
    for name in module.__all__
}
MEMBERS = {
    f"{path}.{name}": member
    for path, kind in NAMES.items()
    if inspect.isclass(kind)
    for base in reversed(kind.__mro__)
    if base.__module__.startswith("vinefuse")
    for name, member in vars(base).items()
    if not name.startswith("_") and not name.endswith("_request")  # scikit-learn adds those itself
}
PROPERTIES = {path for path, member in MEMBERS.items() if isinstance(member, property | cached_property)}
METHODS = {path for path, member in MEMBERS.items() if inspect.isfunction(member) or isinstance(member, classmethod)}
STYLE = {"GL01", "ES01", "SA01"}
"""The summary stands beside the opening quotes, and neither a longer text nor See Also is required."""


def is_made_by_a_call(kind):
    """Users do not construct results, nor objects whose fields are private."""
    return issubclass(kind, tuple) or any(name.startswith("_") for name in inspect.signature(kind).parameters)


@pytest.mark.parametrize("path", [*NAMES, *sorted(METHODS)])
def test_numpydoc_form(path):
    allowed = STYLE | ({"PR01"} if inspect.isclass(NAMES.get(path)) and is_made_by_a_call(NAMES[path]) else set())
    assert [error for error in validate(path)["errors"] if error[0] not in allowed] == []


def test_properties_and_fields_are_described():
    assert {path for path in PROPERTIES if not (MEMBERS[path].__doc__ or "").strip()} == set()
    for kind in NAMES.values():
        assert [name for name in getattr(kind, "_fields", ()) if not re.search(rf"\b{name}\b.* : ", kind.__doc__)] == []


def test_the_reference_lists_all_that_is_public():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^ +(vinefuse\.[\w.]+)$", page, re.M)) == set(NAMES)
