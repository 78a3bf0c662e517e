"""`import --replace` changes the kind and the time of data that its files hold, and nothing else."""

import numpy as np
import pandas as pd
import pytest

from kneecast.history import SOURCES
from kneecast.units import DAY_S
from kneecast_services.store import Writer, open_store
from tests.readers.made import write

START_S = 32 * DAY_S * 620
"""15 April 2024, at the edge of a span."""


def log(from_day, until_day, current_a, cells=0):
    time_s = START_S + np.arange(from_day * DAY_S, until_day * DAY_S + 1, 300)
    volts = {f"cell_{number}_voltage_v": 3.7 for number in range(1, cells + 1)} or {"voltage_v": 3.7}
    return pd.DataFrame({"time_s": time_s, "current_a": current_a, **volts})


def table(by_day, owner="cell_id", source="checkup"):
    rows = [("x", START_S + day * DAY_S, capacity_ah, source) for day, capacity_ah in by_day.items()]
    return pd.DataFrame(rows, columns=[owner, "time_s", "capacity_ah", "source"])


@pytest.fixture
def site(kneecast, tmp_path, store_url, monkeypatch):
    monkeypatch.setenv("KNEECAST_STORE", store_url)

    class Site:
        def take(self, *options, code=0, **files):
            paths = [write(tmp_path, content, f"{name}.csv") for name, content in files.items()]
            return " ".join(kneecast("import", *paths, "--cell-id", "x", *options, code=code).err.split())

        def history(self, cell_id="x"):
            with open_store(store_url) as store:
                return store.history(cell_id)

        def days(self, cell_id="x"):
            """The days that are covered, and the charge in ampere-days."""
            windows = self.history(cell_id).windows
            totals = sum(each.covered_s for each in windows) / DAY_S, sum(each.charged_ah for each in windows) / 24
            return pytest.approx(totals, rel=1e-5)

        def readings(self, cell_id="x"):
            found = self.history(cell_id).readings.tolist()
            return [((time_s - START_S) / DAY_S, capacity_ah, SOURCES[source]) for time_s, capacity_ah, source in found]

    return Site()


def test_a_table_replaces_only_its_own_source_and_span_and_a_log_only_telemetry(site):
    site.take(log=log(0, 2, 1), tests=table({0: 9, 1: 8, 2: 7, 3: 6, 4: 5}), bms=table({2: 4}, source="bms"))
    assert "redid 3 check-ups" in site.take("--replace", mended=table({1: 8.5, 3: 6.5}))
    expected = [(0, 9, "checkup"), (1, 8.5, "checkup"), (2, 4, "bms"), (3, 6.5, "checkup"), (4, 5, "checkup")]
    assert (site.readings(), site.days()) == (expected, (2, 2))
    site.take("--replace", log=log(0, 2, 3))
    assert (site.readings(), site.days()) == (expected, (2, 6))


def test_a_packs_table_and_its_log_leave_each_other_alone(site):
    site.take(log=log(0, 1, 1, cells=2), tests=table({0: 9, 1: 8, 2: 7}, "pack_id"))
    site.take("--replace", mended=table({1: 8.5}, "pack_id"))
    expected = [(0, 9, "pack_test"), (1, 8.5, "pack_test"), (2, 7, "pack_test")]
    assert (site.readings("x-02"), site.days("x-02")) == (expected, (1, 1))
    site.take("--replace", log=log(0, 1, 2, cells=2))
    assert (site.readings("x-02"), site.days("x-02")) == (expected, (1, 2))


def test_a_window_is_redone_only_if_the_files_cover_it_between_them(site):
    site.take(log=log(0, 3, 1))
    said = site.take("--replace", log=log(0.25, 1.75, 2))
    assert "redid 24.0 hours" in said
    assert "kept 12.0 hours" in said
    assert site.days() == (3, 4)
    assert "kept" not in site.take("--replace", a=log(0, 0.75, 3), b=log(0.75, 2, 3))
    assert site.days() == (3, 7)


def test_time_in_a_files_gap_stays(site):
    site.take(log=log(0, 2, 1))
    site.take("--replace", holed=pd.concat([log(0, 0.625, 2), log(1.5, 2, 2)]))
    assert site.days() == (2, 3)


def test_a_span_is_redone_only_whole(site, kneecast):
    site.take(log=log(30, 36, 1), latest=log(400, 400.5, 1))
    assert "into 2 spans" in kneecast("prune", "--keep-windows-days", 180).out
    assert "kept 24.0 hours" in site.take("--replace", part=log(30, 33, 2))
    assert site.days() == (6.5, 8.5)


def test_old_lives_are_redone(site, kneecast):
    site.take(log=log(0, 2, 1, cells=2), tests=table({0: 9, 2: 8}, "pack_id"))
    kneecast("cells", "replace", "x", "--at", START_S + DAY_S, "--old-id", "old")
    site.take("--replace", log=log(0, 2, 2, cells=2), tests=table({0: 7, 2: 6}, "pack_id"))
    assert (site.days("old-01"), site.readings("old-01")) == ((1, 2), [(0, 7, "pack_test")])
    assert (site.days("x-01"), site.readings("x-01")) == ((1, 2), [(2, 6, "pack_test")])


def test_a_file_leaves_the_place_where_a_wrong_option_put_it(site):
    site.take(other=log(10, 11, 1))
    site.take("--start", START_S + 5.1 * DAY_S, log=log(0, 1, 2))
    site.take("--replace", log=log(0, 1, 2))
    assert (site.days(), site.history().start_s) == ((2, 3), START_S)
    assert not [each for each in site.history().windows if 1 < (each.first_s - START_S) / DAY_S < 10]


def test_other_data_under_a_files_name_or_among_its_time_stays(site):
    site.take(export=log(0, 1, 1))
    site.take("--replace", export=log(2, 3, 1))
    assert site.days() == (2, 2)
    holed = pd.concat([log(5, 6, 1), log(8, 9, 1)])
    site.take(holed=holed, between=log(6.5, 7.5, 2))
    site.take("--replace", holed=holed)
    assert site.days() == (5, 6)


def test_an_interruption_changes_nothing(site, monkeypatch):
    site.take(log=log(0, 1, 1), tests=table({0: 9}))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Writer, "merge_windows", interrupt)
    site.take("--replace", code=130, a=table({0: 5}), log=log(0, 1, 2))
    assert (site.days(), site.readings()) == ((1, 1), [(0, 9, "checkup")])
