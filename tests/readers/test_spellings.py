"""Files as people save them read like the clean one, or are refused with the cause."""

import csv

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.errors import BadInput
from kneecast.readers import ReadOptions
from kneecast.readers.containers import bytes as file_bytes
from tests.readers.made import START, as_text, assert_reads_as, clean, cycling, inspect, warned, write

CELL = cycling(1)
TEXT = as_text(clean(CELL))
LINES = TEXT.splitlines()
MEASURED = CELL[["current_a", "voltage_v", "temperature_c"]]


def with_line(number, line):
    return "\n".join([*LINES[: number - 1], line, *LINES[number - 1 :], ""])


def test_a_clean_file_draws_no_warning(tmp_path):
    assert inspect(write(tmp_path, TEXT))["warnings"] == []


@settings(max_examples=40)
@given(
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    numbers=st.sampled_from([None, "%.6E", "%.4f"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Prüfung, März\n\n", "# a; b\n# c\n", "sep=;\n"]),
    order=st.permutations(range(5)),
    block_bytes=st.sampled_from([1001, 1 << 21]),
)
def test_any_way_of_saving(
    tmp_path_factory, separator, decimal, quoting, numbers, line_end, encoding, case, title, order, block_bytes
):
    columns = {
        "Time (min)": CELL["time_s"] / 60,
        "Current [mA]": CELL["current_a"] * 1000,
        "voltage_mV": CELL["voltage_v"] * 1000,
        "Temperature/°F": CELL["temperature_c"] * 1.8 + 32,
        "Remark": ['two\nlines, "quoted"', *[""] * (len(CELL) - 1)],
    }
    table = pd.DataFrame(columns).iloc[:, order].rename(columns=case)
    text = title + as_text(table, sep=separator, decimal=decimal, quoting=quoting, float_format=numbers) + "\n"
    path = write(tmp_path_factory.mktemp("saved"), text.replace("\n", line_end).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file_bytes, "BLOCK_BYTES", block_bytes)
        assert_reads_as(path, CELL)


@pytest.mark.parametrize(
    "text",
    [
        with_line(2, "s,A,V,°C"),
        with_line(9, ""),
        with_line(9, " , ,,"),
        with_line(9, "# paused here"),
        with_line(9, "Export of cell 7\n" + LINES[0]),
        TEXT + "Total,12,300,400\n",
        TEXT + "End of test\n",
        TEXT + "7800,0.0,3.",
        TEXT + "\0" * 300,
        TEXT.replace("-1.0", "−1.0"),
        TEXT.replace("-1.0", "(1.0)"),
        TEXT.replace("-1.0", "-1000 mA"),
        TEXT.replace(",", "   "),
        "".join(f'"{line}"\n' for line in LINES),
        "Step,Step Time (s),Current (A),Voltage (V)\n1,3600,1,4.2\n2,300,0,0\n" + TEXT,
    ],
    ids=range(15),
)
def test_lines_that_are_not_records_and_odd_numbers(tmp_path, text):
    assert_reads_as(write(tmp_path, text), CELL)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M:%S.000",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,0",
        "%d-%b-%y %H:%M:%S",
        "%a, %d %B %Y %H:%M:%S GMT",
        "%b %d, %Y %I:%M %p",
        "%Y%m%d%H%M%S",
    ],
)
def test_dates_however_spelled(tmp_path, spelling):
    path = write(tmp_path, MEASURED.assign(date=CELL["date"].dt.strftime(spelling)))
    assert_reads_as(path, CELL)
    assert inspect(path)["start_s"] == START.timestamp()


@pytest.mark.parametrize(
    "columns",
    [
        {"timestamp": (START.timestamp() + CELL["time_s"]) * 1000},
        {"timestamp": (START.timestamp() + CELL["time_s"]) / 86_400 + 25_569},
        {"time": (CELL["date"] + pd.Timedelta("5.5h")).dt.strftime("%Y-%m-%d %H:%M:%S+0530")},
        {"Date": CELL["date"].dt.strftime("%d/%m/%Y"), "Time": CELL["date"].dt.strftime("%I:%M:%S %p")},
    ],
)
def test_dates_as_numbers_with_offsets_or_in_two_columns(tmp_path, columns):
    path = write(tmp_path, MEASURED.assign(**columns))
    assert_reads_as(path, CELL)
    assert inspect(path)["start_s"] == pytest.approx(START.timestamp(), abs=0.01)


def test_an_ambiguous_date_is_never_guessed(tmp_path):
    dates = CELL["date"].dt.strftime("06/05/2021 %H:%M:%S")
    path = write(tmp_path, MEASURED.assign(date=dates))
    with pytest.raises(BadInput, match=r"'06/05/2021 08:00:00'.*--date-order"):
        inspect(path)
    assert inspect(path, date_order="day-first")["start_s"] == pd.Timestamp("2021-05-06 08:00").timestamp()
    summary = inspect(write(tmp_path, MEASURED.assign(date=dates, **{"Test Time (s)": CELL["time_s"]})))
    assert summary["clock"] == "elapsed"
    assert warned(summary, "--date-order")


def test_midnight_settles_an_ambiguous_date(tmp_path, monkeypatch):
    monkeypatch.setattr(file_bytes, "BLOCK_BYTES", 1000)
    start = pd.Timestamp("2021-06-05 22:30")
    path = write(tmp_path, MEASURED.assign(date=(CELL["date"] - START + start).dt.strftime("%m/%d/%Y %H:%M")))
    assert inspect(path)["start_s"] == start.timestamp()


def test_a_thousands_mark_is_told_from_a_decimal_one_or_asked_about(tmp_path):
    header = "time_s;current_ma;voltage_mv\n"
    assert inspect(write(tmp_path, header + "0;0,5;3.518\n1;1.250;3.519\n"))["current_max_a"] == 1.25
    assert inspect(write(tmp_path, "time_s;current_a;voltage_v\n0;1,250;3,518\n"))["voltage_max_v"] == 3.518
    for rows, mark in (("0;1,250;3,518\n", "."), ("0;1.250;3.518\n", ",")):
        with pytest.raises(BadInput, match="--decimal"):
            inspect(write(tmp_path, header + rows))
        assert inspect(write(tmp_path, header + rows), decimal=mark)["voltage_max_v"] == 3.518


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("450,1.0,oops,25", "line 9: cannot read 'oops' in column 'voltage_v'"),
        ("the disk is full", "line 9 is not a record: 'the disk is full'"),
        ("450,1,0,3,5,25,5", "line 9 has more fields than the header"),
        ('450,1.0,3.5,"25', "line 9 opens a quotation mark"),
    ],
)
def test_damage_is_refused_with_its_line(tmp_path, line, cause):
    path = write(tmp_path, with_line(9, line))
    with pytest.raises(BadInput, match=cause):
        inspect(path)
    if "quotation" not in cause:
        assert_reads_as(path, CELL, skip_bad_rows=True)


@pytest.mark.parametrize("missing", ["", "NaN", "#DIV/0!", "inf"])
def test_a_row_without_a_value_is_left_out_and_reported(tmp_path, missing):
    path = write(tmp_path, with_line(9, f"450,{missing},3.5,25"))
    assert_reads_as(path, CELL)
    assert warned(inspect(path), "without a value in 'current_a' (line 9)")


def test_options_override_names_and_units(tmp_path):
    columns = {
        "x": CELL["time_s"] / 3600,
        "Current (A)": CELL["current_a"] * 1000,
        "Voltage": 9,
        "y": CELL["voltage_v"],
    }
    path = write(tmp_path, columns)
    with pytest.raises(BadInput, match=r"no time column among 'x'.*--column time=NAME"):
        inspect(path)
    units = {"time": "h", "current": "mA"}
    assert_reads_as(path, CELL, temperature=False, columns={"time": "X", "voltage": "y"}, units=units)
    positions = {"time": "#1", "current": "#2", "voltage": "#4"}
    path = write(tmp_path, as_text(columns, header=False))
    assert_reads_as(path, CELL, temperature=False, columns=positions, units=units)


def test_a_guessed_unit_is_reported_and_an_unknown_one_refused(tmp_path):
    columns = {"time": CELL["time_s"], "current": CELL["current_a"], "voltage": CELL["voltage_v"] * 1000}
    summary = inspect(write(tmp_path, columns))
    assert all(warned(summary, f"read in {unit}") for unit in ("seconds", "amperes", "millivolts"))
    with pytest.raises(BadInput, match=r"'I\[A/kg\]' is in a unit that cannot be converted"):
        inspect(write(tmp_path, clean(CELL).rename(columns={"current_a": "I[A/kg]"})))


@pytest.mark.parametrize(
    "options",
    [{"units": {"current": "mV"}}, {"time_zone": "../Mars"}, {"sign": "up"}, {"encoding": "hex"}, {"decimal": ";"}],
)
def test_wrong_options_are_refused(options):
    with pytest.raises(BadInput, match=r"^--"):
        ReadOptions(**options)


@pytest.mark.parametrize("other", [{"hour": CELL["date"].dt.hour}, {"day": 21}, {"time": CELL.index * 7}])
def test_a_column_that_is_not_the_clock_does_not_displace_the_dates(tmp_path, other):
    assert_reads_as(write(tmp_path, MEASURED.assign(timestamp=CELL["date"], **other)), CELL)


def test_single_letters(tmp_path):
    assert_reads_as(write(tmp_path, clean(CELL).set_axis(list("tIVT"), axis=1).iloc[:, ::-1]), CELL)
