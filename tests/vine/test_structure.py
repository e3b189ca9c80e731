from itertools import permutations, product

import numpy as np
import pytest

import vinefuse as vf

PAPER = np.array([[5, 0, 0, 0, 0], [4, 4, 0, 0, 0], [1, 1, 1, 0, 0], [2, 3, 3, 3, 0], [3, 2, 2, 2, 2]])


def test_the_papers_array_gives_its_ten_edges():
    gaussian = np.tril(np.ones((5, 5)), -1)
    edges = vf.Vine.from_matrices(PAPER, gaussian, gaussian / 2).edges
    found = {"|".join("".join(str(v + 1) for v in sorted(x)) for x in edge[1:3]) for edge in edges}
    assert found == {"12|", "23|", "24|", "35|", "13|2", "34|2", "25|3", "14|23", "15|23", "45|123"}
    assert (vf.Structure(PAPER).matrix == PAPER).all()


def test_accepts_exactly_the_known_number_of_arrays():
    """With a fixed diagonal there are 2^((d - 1)(d - 2) / 2) arrays (Morales-Napoles)."""
    accepted = 0
    for columns in product(*(permutations(range(1, 5 - k)) for k in range(4))):
        matrix = np.diag([5, 4, 3, 2, 1])
        for k, column in enumerate(columns):
            matrix[k + 1 :, k] = column
        try:
            accepted += vf.Structure(matrix).dim == 5
        except ValueError as error:
            assert "proximity" in str(error)
    assert accepted == 2**6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({(0, 3): 1}, r"matrix\[0, 3\] = 1 is above the diagonal"),
        ({(4, 0): 0}, r"matrix\[4, 0\] = 0 is not a variable"),
        ({(4, 0): 2.5}, r"matrix\[4, 0\] = 2.5 is not"),
        ({(0, 0): 4}, r"matrix\[0, 0\] = 4 repeats a diagonal entry"),
        ({(1, 0): 3}, r"matrix\[1, 0\] = 3 occurs twice"),
        ({(2, 1): 5}, r"matrix\[2, 1\] = 5 breaks the nesting condition"),
        ({(2, 0): 2, (3, 0): 1}, r"matrix\[3, 0\] = 1 breaks the proximity condition"),
    ],
)
def test_a_wrong_array_is_told_where_and_why(changes, message):
    matrix = PAPER.astype(float)
    for entry, value in changes.items():
        matrix[entry] = value
    with pytest.raises(ValueError, match=message):
        vf.Structure(matrix)


def test_order_must_be_a_permutation():
    with pytest.raises(ValueError, match="each of the variables 0, 1"):
        vf.Structure.cvine([1, 2, 3])
