"""A pack's cells as squares, module by module, coloured by how far each lies from the median cell."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from kneecast.messages import Forecast
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast

ROW_WITHOUT_MODULES, SHADES = 12, 3


class Quantity(NamedTuple):
    name: str
    value: Callable[[Forecast], float | None]
    unit: str
    least_range: float
    """The darkest shade stands for at least this much, or a sound pack's noise would look like a fault."""
    worse: int
    """The sign of a deviation that is bad."""


def _times(factor: float, value: float | None) -> float | None:
    return None if value is None else factor * value


QUANTITIES = {
    "voltage": Quantity("Voltage", lambda cell: _times(1000, cell.voltage_gap_v), "mV", 20, -1),
    "health": Quantity("Health", lambda cell: _times(100, cell.soh), "points", 6, -1),
    "resistance": Quantity("Resistance", lambda cell: _times(1000, cell.resistance_ohm), "%", 50, 1),
}
_SHOWN_BY = {"low_capacity": "health", "high_resistance": "resistance"}


class Square(NamedTuple):
    cell_id: str
    module: int | None
    number: str
    deviation: float | None
    shade: int
    """From `-SHADES` for the worst to `SHADES` for the best."""
    marks: list[str]
    """The kinds of its findings, and `weakest` if it is the pack's weakest cell."""


class CellMap(NamedTuple):
    rows: list[tuple[str, list[Square]]]
    colour: str
    """The key of the quantity that is shown; empty if none is known."""
    quantities: dict[str, Quantity]
    """Those that are known."""
    extent: float
    """The deviation that has the darkest shade."""

    @property
    def marked(self) -> list[Square]:
        return sorted(
            (one for _, row in self.rows for one in row if one.marks), key=lambda one: one.marks == ["weakest"]
        )


def cell_map(
    cells: Sequence[Forecast],
    modules: Mapping[str, int | None],
    findings: Sequence[Finding],
    pack: PackForecast | None,
    colour: str = "",
) -> CellMap:
    """By default it is coloured by what shows the first finding, and without one by health."""
    known = {key: one for key, one in QUANTITIES.items() if any(one.value(cell) is not None for cell in cells)}
    usual = _SHOWN_BY.get(findings[0].kind, "voltage") if findings else "health"
    colour = next((key for key in (colour, usual, *known) if key in known), "")
    deviations = _deviations(cells, known[colour]) if colour else {}
    extent = max([known[colour].least_range, *map(abs, deviations.values())]) if colour else 1

    marks: dict[str, list[str]] = defaultdict(list)
    for finding in findings:
        for cell_id in finding.cells or [finding.cell_id or ""]:
            marks[cell_id].append(finding.kind if finding.cells else "lowest")
    if pack and pack.weakest_cell:
        marks[pack.weakest_cell].append("weakest")

    rows: dict[str, list[Square]] = defaultdict(list)
    in_order = sorted(cells, key=lambda cell: (modules.get(cell.cell_id) or 0, _naturally(cell.cell_id)))
    for place, cell in enumerate(in_order):
        deviation, module = deviations.get(cell.cell_id), modules.get(cell.cell_id)
        shade = round(-known[colour].worse * SHADES * deviation / extent) if deviation else 0
        digits = re.findall(r"[0-9]+", cell.cell_id)
        number = (digits[-1].lstrip("0") or "0") if digits else str(place + 1)
        row = f"Module {module}" if module is not None else f"\t{place // ROW_WITHOUT_MODULES}"
        rows[row].append(Square(cell.cell_id, module, number[-4:], deviation, shade, marks.get(cell.cell_id, [])))
    return CellMap([("" if name[0] == "\t" else name, row) for name, row in rows.items()], colour, known, extent)


def _deviations(cells: Sequence[Forecast], quantity: Quantity) -> dict[str, float]:
    values = {cell.cell_id: value for cell in cells if (value := quantity.value(cell)) is not None}
    middle = 0 if quantity is QUANTITIES["voltage"] else median(values.values())  # a gap is from the median already
    scale = 100 / middle if quantity.unit == "%" and middle else 1
    return {cell_id: scale * (value - middle) for cell_id, value in values.items()}


def _naturally(text: str) -> list[str]:
    """A key by which `cell-9` comes before `cell-10`."""
    return [piece.zfill(12) if place % 2 else piece for place, piece in enumerate(re.split(r"([0-9]+)", text))]
