"""JSON documents with one entry replaced or removed."""

import copy

from hypothesis import strategies as st

SCALARS = st.none() | st.booleans() | st.integers(-2, 6) | st.integers() | st.floats() | st.text(max_size=4)
VALUES = st.recursive(
    SCALARS, lambda x: st.lists(x, max_size=3) | st.dictionaries(st.text(max_size=3), x), max_leaves=4
)


@st.composite
def damaged(draw, document):
    root = {"document": copy.deepcopy(document)}
    parent, key = root, "document"
    while isinstance(parent[key], dict | list) and parent[key] and draw(st.integers(0, 7)) < 7:
        parent = parent[key]
        key = draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
    if draw(st.integers(0, 3)):
        parent[key] = draw(VALUES)
    else:
        del parent[key]
    return root.get("document")
