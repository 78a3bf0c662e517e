"""Which of a pack's findings are new, which stand and which have ended."""

import pytest

from kneecast.alerts.packs import ENDS_AFTER_S, Review, Standing, review_findings
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast


def finding(kind, cell_id, cells=None):
    cells = [cell_id] if cells is None else list(cells)
    return Finding(kind=kind, cell_id=cell_id, cells=cells, size=1, unit="%", since_s=0, evidence="", action="")


def review(old, *new, as_of_s=1, in_service="abcdefgh", seen_s=0, **fields):
    pack = PackForecast(pack_id="p", cohort="", as_of_s=as_of_s, status="ok", cells=8, findings=new, **fields)
    return review_findings({1: Standing(old, seen_s)}, pack, set(in_service))


LEAK = finding("self_discharge", "a")


def test_a_finding_near_its_threshold_ends_only_after_weeks_without_it():
    assert review(LEAK, as_of_s=ENDS_AFTER_S - 1) == Review({}, [], [])
    assert review(LEAK, as_of_s=ENDS_AFTER_S) == Review({}, [1], [])


@pytest.mark.parametrize(("share", "ended"), [(0.03, []), (0.01, [1]), (None, [1])])
def test_an_imbalance_stands_while_there_is_still_something_to_recover(share, ended):
    assert review(finding("imbalance", "a", ""), as_of_s=ENDS_AFTER_S, recoverable_share=share).ended == ended


@pytest.mark.parametrize("why", [{"in_service": "bc"}, {"seen_s": None}, {"retired": True}])
def test_it_ends_at_once_when_its_cell_has_gone_or_its_data_was_corrected(why):
    assert review(LEAK, **why).ended == [1]


@pytest.mark.parametrize("other", [finding("self_discharge", "b"), finding("high_resistance", "a")])
def test_another_cell_or_another_kind_is_another_finding(other):
    assert review(LEAK, other, LEAK) == Review({1: LEAK}, [], [other])
    assert review(LEAK, other) == Review({}, [], [other])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (finding("imbalance", "a", ""), finding("imbalance", "b", "")),
        (finding("imbalance", "a"), finding("imbalance", None, "")),
        (finding("low_capacity", "a", "acegh"), finding("low_capacity", "c", "aceg")),
    ],
)
def test_a_spread_or_a_group_stays_one_finding_when_its_worst_cell_changes(old, new):
    assert review(old, new) == Review({1: new}, [], [])


def test_a_second_row_of_worn_cells_is_new_though_neither_names_a_cell():
    first, second = finding("low_capacity", None, "abc"), finding("low_capacity", None, "fgh")
    assert review(first, second, first) == Review({1: first}, [], [second])
