from hypothesis import given
from hypothesis import strategies as st

from botplane.core.log.ranges import Ranges

sets = st.frozensets(st.integers(1, 30))


@given(sets, sets)
def test_ranges_behave_as_sets(one, other):
    a, b = Ranges.of(one), Ranges.of(other)
    assert a | b == Ranges.of(one | other)
    assert a & b == Ranges.of(one & other)
    assert a - b == Ranges.of(one - other)
    assert (a.count, bool(a)) == (len(one), bool(one))
    assert {seq for seq in range(32) if seq in a} == one


def test_ranges_that_touch_or_overlap_are_joined():
    assert str(Ranges([(7, 8), (3, 3), (9, 9), (8, 8), (20, 19)])) == "3, 7-9"
