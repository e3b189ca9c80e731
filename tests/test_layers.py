"""The shape of the code: the order of the layers, no cycles, and no reaching into another module."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import vinefuse

ROOT = Path(vinefuse.__file__).parent
LAYERS = [
    "_numerics.arrays",
    "_numerics.threads",
    "_numerics.folded",
    "_numerics.compiler",
    "_numerics.special",
    "_numerics",
    "_core",
    "margins",
    "pair.families",
    "pair",
    "joint.integration",
    "joint",
    "vine",
    "standard",
    "stationary",
    "assessment",
    "density",
    "fusion.channels",
    "fusion.quantizers",
    "fusion.scorers",
    "fusion.distributions.sums",
    "fusion._tuning",
    "fusion.distributions",
    "fusion.thresholds",
    "fusion._quiet_readings",
    "fusion._sensor_metadata",
    "fusion._reception",
    "fusion._pipeline",
    "fusion._statistic",
    "fusion.events",
    "fusion.decisions",
    "fusion",
    "storage",
    "scenarios",
    "plot",
    "sklearn",
    "__init__",
    "__main__",
]
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in sorted(ROOT.rglob("*.py"))}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def layer(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


def imports(module):
    """Each module of the package that this one imports, anywhere in its text, with the name that it takes."""
    package = f"vinefuse.{module}".rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package).split(".")
            for alias in node.names if source[0] == "vinefuse" else ():
                inside = source[1:]
                options = [[*inside, alias.name], [*inside, alias.name, "__init__"], inside, [*inside, "__init__"]]
                found = next(parts for parts in options if ".".join(parts) in FILES)
                yield ".".join(found), None if options.index(found) < 2 else alias.name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_to_earlier_layers_only():
    assert [(a, b) for a in FILES for b, _ in imports(a) if layer(b) > layer(a)] == []


def test_there_is_no_cycle():
    graph = nx.DiGraph([(a, b) for a in FILES for b, _ in imports(a)])
    assert len(graph) > 50 and next(nx.simple_cycles(graph), None) is None


@pytest.mark.parametrize("module", FILES)
def test_a_module_uses_no_underscore_member_of_another(module):
    nodes = list(ast.walk(TREES[module]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {"_replace", "_asdict", "_fields"}  # the public methods of a named tuple
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    reached = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")}
    taken = {name for _, name in imports(module) if name}
    assert set(filter(is_private, taken | reached - own)) == set()
