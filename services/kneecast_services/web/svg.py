"""A plot with two axes, as SVG. Marks carry only class names; the style sheet colours them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, SubElement, tostring

from markupsafe import Markup

from kneecast.planning.clocks import to_datetime
from kneecast.units import CALENDAR_FROM_S, DAY_S
from kneecast_services.web import wording


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    def share(self, value: float) -> float:
        """How far along the axis a value lies; one beyond an end is drawn at that end."""
        return min(max((value - self.low) / (self.high - self.low), 0), 1)


def _round_values(low: float, high: float, most: int) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(decade * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (decade * factor) <= most)
    return [number * step for number in range(math.ceil(low / step), math.floor(high / step) + 1)]


def number_axis(low: float, high: float, text: Callable[[float], str], most_ticks: int = 6) -> Axis:
    return Axis(low, high, [(value, text(value)) for value in _round_values(low, high, most_ticks)])


def percent_axis(low: float, high: float) -> Axis:
    return number_axis(low, high, lambda share: f"{share * 100:g}%", 7)


def count_axis(most: float) -> Axis:
    high = max(1.05 * most, 1)
    return Axis(0, high, [(value, f"{value:,.0f}") for value in _round_values(0, high, 6) if value == int(value)])


def time_axis(times_s: Sequence[float], most_ticks: int = 9, cycle_s: float | None = None) -> Axis:
    """An axis a little wider than the times, labelled with dates, with the days of a lab test, or with cycles."""
    first_s, last_s = min(times_s), max(times_s)
    margin_s = max(0.02 * (last_s - first_s), (cycle_s or DAY_S) - (last_s - first_s) / 2)
    low, high = first_s - margin_s, last_s + margin_s
    if cycle_s:
        cycles = [
            cycle for cycle in _round_values(low / cycle_s, high / cycle_s, most_ticks) if cycle == abs(int(cycle))
        ]
        return Axis(low, high, [(cycle * cycle_s, f"cycle {cycle:,.0f}") for cycle in cycles])
    if last_s < CALENDAR_FROM_S or first_s < DAY_S * 365:
        days = _round_values(low / DAY_S, high / DAY_S, most_ticks)
        return Axis(low, high, [(day * DAY_S, f"day {day:,g}") for day in days if day >= 0])
    if high - low < 150 * DAY_S:
        step = next((days for days in (1, 2, 4, 7, 14, 21) if (high - low) / DAY_S / days <= most_ticks), 28)
        days = [step * number for number in range(math.ceil(low / DAY_S / step), int(high / DAY_S / step) + 1)]
        return Axis(low, high, [(day * DAY_S, wording.day(day * DAY_S)[:-5]) for day in days])
    first, last = (date.year * 12 + date.month for date in map(to_datetime, (low, high)))
    needed = (last - first) / most_ticks
    step = next((months for months in (1, 2, 3, 6) if months >= needed), 12 * math.ceil(needed / 12))
    dates = [datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in range(first, last) if month % step == 0]
    return Axis(low, high, [(date.timestamp(), f"{date:%Y}" if step >= 12 else f"{date:%b %Y}") for date in dates])


class Plot:
    """Later marks are drawn over earlier ones, and text over all. All positions are in the axes' units.

    A plot fills whatever width it is given: its shapes stretch, while its text and dots keep their size. The labels of
    the vertical axis lie in the margin that the style sheet leaves.
    """

    TOP, BOTTOM = 30, 30
    MOST_TICKS_ON_A_PHONE = 4

    def __init__(self, description: str, x: Axis, y: Axis, height: int) -> None:
        self.x, self.y, self._height = x, y, height
        self._root = Element("svg", {"class": "plot", "height": str(height), "role": "img", "aria-label": description})
        for value, text in y.ticks:
            self.line("grid", [x.low, x.high], [value, value])
            self.label("tick", text, x.low, value, "end", (-6, 4))
        every = math.ceil(len(x.ticks) / self.MOST_TICKS_ON_A_PHONE)
        for number, (value, text) in enumerate(x.ticks):
            self.label("tick wide" if number % every else "tick", text, value, y.low, "middle", (0, 21))
        self.line("axis", [x.low, x.high], [y.low, y.low])

    def line(self, style: str, xs: Iterable[float], ys: Iterable[float]) -> None:
        self._add_shape("polyline", style, xs, ys)

    def band(self, style: str, xs: Sequence[float], lower: Sequence[float], upper: Sequence[float]) -> None:
        self._add_shape("polygon", style, [*xs, *reversed(xs)], [*lower, *reversed(upper)])

    def dot(self, style: str, x: float, y: float, tip: str, radius: float = 2.6) -> None:
        left, top = self._place(x, y)
        circle = SubElement(self._root, "circle", {"class": style}, cx=f"{left:.2f}%", cy=f"{top:.1f}", r=str(radius))
        SubElement(circle, "title").text = tip

    def label(self, style: str, text: str, x: float, y: float, anchor: str, shift: tuple[int, int]) -> None:
        left, top = self._place(x, y)
        place = {"x": f"{left:.2f}%", "y": f"{top + shift[1]:.1f}", "dx": str(shift[0]), "text-anchor": anchor}
        SubElement(self._root, "text", {"class": style, **place}).text = text

    def markup(self) -> Markup:
        self._root[:] = sorted(self._root, key=lambda mark: mark.tag == "text")
        return Markup(tostring(self._root, "unicode"))

    def _add_shape(self, tag: str, style: str, xs: Iterable[float], ys: Iterable[float]) -> None:
        stretched = SubElement(self._root, "svg", viewBox=f"0 0 100 {self._height}", preserveAspectRatio="none")
        points = " ".join("{:.2f},{:.1f}".format(*self._place(x, y)) for x, y in zip(xs, ys, strict=True))
        SubElement(stretched, tag, {"class": style}, points=points)

    def _place(self, x: float, y: float) -> tuple[float, float]:
        """The distance from the left in percent, and from the top in pixels."""
        return 100 * self.x.share(x), self.TOP + (1 - self.y.share(y)) * (self._height - self.TOP - self.BOTTOM)
