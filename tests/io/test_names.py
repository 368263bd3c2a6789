"""Names that two tables spell in different ways."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bhmix.io.names import find_names


@pytest.mark.parametrize(
    ("own", "wanted", "places"),
    [
        (["D15N", "δ13C"], ["d13C", "d15N"], [1, 0]),
        (["CO", "Co"], ["Co", "co2"], [1, -1]),
        (["SDb", "SDa"], ["a", "b"], [1, 0]),
        (["Zn"], ["N"], [-1]),
        (["scene_red", "scene_nir"], ["nir", "red", "blue"], [1, 0, -1]),
        (["B02", "B8A", "B11"], ["B8a", "B2", "B1"], [1, 0, -1]),
        (["A[C>A]G", "T[T>G]C"], ["T>G TTC", "ACG>A", "ACG>AAG", "CA A.G"], [1, 0, 0, 0]),
        (["'+Zn"], ["+Zn"], [0]),
    ],
)
def test_usual_spellings_match(own, wanted, places):
    assert find_names(own, wanted).tolist() == places


@given(st.lists(st.text(min_size=1), min_size=1, unique=True), st.randoms())
def test_equal_names_always_find_themselves(names, random):
    shuffled = random.sample(names, len(names))
    assert [shuffled[place] for place in find_names(shuffled, names)] == names
