import numpy as np
import pytest

from kneecast.planning.differences import Figure, differences


@pytest.mark.parametrize("sizes", [(5, 5), (4, 30), (8, 8, 8), (5,) * 8])
def test_at_most_about_one_random_split_in_twenty_shows_a_clear_difference(sizes):
    random, groups = np.random.default_rng(0), [str(group) for group, size in enumerate(sizes) for _ in range(size)]
    tables = [differences(map(Figure, groups, random.normal(4, 0.5, len(groups)))) for _ in range(600)]
    assert 0 < np.mean([any(row.clear for row in table) for table in tables]) < 0.07


def test_a_gap_that_only_vague_forecasts_show_is_not_clear():
    lives = [(group, life + 0.01 * step) for group, life in (("a", 4), ("b", 4.5)) for step in range(5)]
    assert [differences(Figure(*one, error) for one in lives)[0].clear for error in (0, 1)] == [True, False]


def test_two_packs_and_a_group_that_is_alone_get_no_verdict():
    few, _ = differences([Figure("a", 1), Figure("a", 1), *(Figure("b", 9 + step) for step in range(9))])
    [alone] = differences([Figure("a", 1)] * 5)
    assert (few.difference, few.lower, few.clear, alone.difference) == (-12, None, False, None)
