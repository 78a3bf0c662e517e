import numpy as np
import pytest

from kneecast.planning.differences import differences


@pytest.mark.parametrize("sizes", [(5, 5), (4, 30), (8, 8, 8), (5,) * 8])
def test_at_most_about_one_random_split_in_twenty_shows_a_clear_difference(sizes):
    random = np.random.default_rng(0)
    splits = ({str(group): random.normal(4, 0.5, size) for group, size in enumerate(sizes)} for _ in range(600))
    tables = [differences(split) for split in splits]
    assert 0 < np.mean([any(row.clear for row in table) for table in tables]) < 0.07


def test_a_gap_that_only_vague_forecasts_show_is_not_clear():
    lives = {"a": 4 + 0.01 * np.arange(5), "b": 4.5 + 0.01 * np.arange(5)}
    assert [differences(lives, dict.fromkeys(lives, [error] * 5))[0].clear for error in (0, 1)] == [True, False]


def test_two_packs_and_a_group_that_is_alone_get_no_verdict():
    few, _ = differences({"a": [1, 1, np.nan], "b": range(9, 18)})
    [alone] = differences({"a": [1] * 5, "b": []})
    assert (few.difference, few.lower, few.clear, alone.difference) == (-12, None, False, None)
