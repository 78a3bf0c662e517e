"""A pack's forecast from those of its cells. Cells in series fail together, so a pack ends with its first cell."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from kneecast.errors import BadInput
from kneecast.findings import gather
from kneecast.messages import Cell, Event, Forecast, Knee
from kneecast.messages.outputs import Cycles, Gain, Status
from kneecast.messages.packs import PackForecast
from kneecast.planning.dates import Dates, chance_of_any, first_of

E = TypeVar("E", bound=Event)
NAMESAKE_SUFFIX = "\N{NO-BREAK SPACE}(cell)"
"""Ends the id of a lone cell's pack if another pack has the cell's id. No id that is sent may hold such a space."""


class Member(NamedTuple):
    """A cell's latest forecast, with what its record adds."""

    forecast: Forecast
    pack_id: str
    labels: dict[str, str]
    retired: bool
    lone: bool
    """Its record names no pack, so it is a pack of one."""


def members_of(forecasts: Iterable[Forecast], cells: Iterable[Cell]) -> list[Member]:
    """Each forecast joined to its cell's record. A cell is retired once the date in its record has come."""
    records, now_s = {cell.cell_id: cell for cell in cells}, time.time()
    forecasts, members = list(forecasts), {}
    pack_ids = {records[forecast.cell_id].pack_id for forecast in forecasts if forecast.cell_id in records}
    for forecast in forecasts:
        if (cell := records.get(forecast.cell_id)) is None:
            raise BadInput(f"cell {forecast.cell_id} has a forecast, but is not among the cells given")
        if forecast.cell_id in members:
            raise BadInput(f"cell {forecast.cell_id} has two forecasts; give only its latest")
        retired = cell.retired_at_s is not None and cell.retired_at_s <= now_s
        pack_id = cell.pack_id or cell.cell_id + NAMESAKE_SUFFIX * (cell.cell_id in pack_ids)
        members[cell.cell_id] = Member(forecast, pack_id, cell.labels, retired, lone=cell.pack_id is None)
    return [members[cell_id] for cell_id in sorted(members)]


def by_pack(members: Iterable[Member]) -> dict[str, list[Member]]:
    """The members of each pack, in order of pack id."""
    packs = defaultdict(list)
    for member in members:
        packs[member.pack_id].append(member)
    return dict(sorted(packs.items()))


def packs_in_service(members: Iterable[Member]) -> dict[str, list[Member]]:
    return by_pack(member for member in members if not member.retired)


def is_total(pack_id: str, cell_id: str, cell_ids: Iterable[str]) -> bool:
    """Whether this member stands for the total voltage of a pack that also reports cells, and so is not one of them.

    >>> is_total("bus", "bus", ["bus", "bus-01"]), is_total("bus", "bus", ["bus"]), is_total("1", "1", ["1", "2"])
    (True, False, False)
    """
    return cell_id == pack_id and any(other.startswith(f"{pack_id}-") for other in cell_ids)


def telling(members: Sequence[Member]) -> tuple[list[Member], int]:
    """The members whose forecasts make their pack's, and how many cells it has.

    Its total voltage tells of the pack only until the health of some cell is known.
    """
    cell_ids = [member.forecast.cell_id for member in members]
    cells = [member for member in members if not is_total(member.pack_id, member.forecast.cell_id, cell_ids)]
    if len(cells) < len(members) and all(cell.forecast.soh is None for cell in cells):
        totals = [one for one in members if one.forecast.cell_id == one.pack_id and one.forecast.soh is not None]
        return totals or cells, len(cells)
    return cells, len(cells)


def forecast_packs(forecasts: Iterable[Forecast], cells: Iterable[Cell]) -> list[PackForecast]:
    """The forecast of each pack, in order of id.

    Args:
        forecasts: The latest forecast of each cell.
        cells: The cells' records, which name their packs. A cell in none is a pack of one, under its own id.

    Two cells with the same outlook make a pack that is likely to end a little sooner than either:

    >>> eol = Event(state="ahead", time_s=1000, lower_s=800, upper_s=1200)
    >>> forecasts = [Forecast(cell_id=name, cohort="bus", as_of_s=0, status="ok", eol=eol) for name in "ab"]
    >>> [pack] = forecast_packs(forecasts, [Cell(cell_id=name, pack_id="bus-7") for name in "ab"])
    >>> pack.pack_id, pack.cells, 940 < pack.eol.time_s < 980
    ('bus-7', 2, True)
    """
    return [forecast_pack(pack_id, own) for pack_id, own in by_pack(members_of(forecasts, cells)).items()]


def forecast_pack(pack_id: str, members: Sequence[Member]) -> PackForecast:
    """One pack's forecast, whatever the order of its members. Retired cells count only if all are retired."""
    in_service = [member for member in members if not member.retired]
    starts_s = [one.forecast.started_at_s for one in in_service or members if one.forecast.started_at_s is not None]
    members, cell_count = telling(sorted(in_service or members, key=lambda member: member.forecast.cell_id))
    cells = [member.forecast for member in members]
    first = min(
        (cell for cell in cells if cell.eol.time_s is not None), key=lambda cell: cell.eol.time_s or 0, default=None
    )
    leading, weakest = first or cells[0], _weakest(cells)
    eol = _first_event([cell.eol for cell in cells], cells)
    undated_cells = sum(cell.eol.state == "undetermined" for cell in cells)
    status, reason = _status(leading, eol, undated_cells)
    latest = max(cells, key=lambda cell: (cell.recoverable_share is not None, cell.as_of_s or 0))
    return PackForecast(
        pack_id=pack_id,
        cohort=leading.cohort,
        model_version=leading.model_version,
        as_of_s=max((cell.as_of_s for cell in cells if cell.as_of_s is not None), default=None),
        started_at_s=min(starts_s, default=None),
        status=status,
        reason=reason,
        simulated=any(cell.simulated for cell in cells),
        retired=not in_service,
        labels=common_labels(members),
        cells=cell_count,
        lone=members[0].lone,
        undated_cells=undated_cells,
        soh=weakest.soh if weakest else None,
        soh_lower=weakest.soh_lower if weakest else None,
        soh_upper=weakest.soh_upper if weakest else None,
        weakest_cell=weakest.cell_id if weakest else None,
        weak_cells=[cell.cell_id for cell in cells if cell.weak],
        findings=gather(cells),
        recoverable_share=latest.recoverable_share,
        usable_kwh=latest.usable_kwh,
        recoverable_kwh=latest.recoverable_kwh,
        first_cell=first.cell_id if first else None,
        cycles=_cycles(leading, eol),
        knee=_knee(cells, eol),
        eol=eol,
        what_if=leading.what_if,
        cohort_error_share=_cohort_share(leading, eol),
    )


def common_labels(members: Sequence[Member]) -> dict[str, str]:
    """The labels for which no two of the cells give different values."""
    return agreed_labels(member.labels for member in members)


def agreed_labels(of_cells: Iterable[dict[str, str]]) -> dict[str, str]:
    values = defaultdict(set)
    for labels in of_cells:
        for name, value in labels.items():
            values[name].add(value)
    return {name: own.pop() for name, own in sorted(values.items()) if len(own) == 1}


def mean_gain(gains: Iterable[Gain | None]) -> Gain | None:
    """Over the packs that have one. They share the law that gives it, so its interval is no narrower than theirs."""
    if not (known := [gain for gain in gains if gain]):
        return None
    figures = ("gain_s", "lower_s", "upper_s", "evidence")
    means = {name: round(sum(getattr(gain, name) for gain in known) / len(known), 2) for name in figures}
    from_fleet = sum(gain.basis == "fleet" for gain in known) > len(known) / 2
    note = min((gain.note for gain in known if gain.note), default=None)
    return Gain(**means, basis="fleet" if from_fleet else "priors", note=note)


def pack_share(cells: Sequence[Forecast]) -> float:
    """The share of the variance of their errors that the cells of a pack have in common."""
    return sum(cell.shared_error.pack for cell in cells) / len(cells)


def _weakest(cells: Sequence[Forecast]) -> Forecast | None:
    """A cell that is flagged weak is named even where no capacity is known."""
    measured = [cell for cell in cells if cell.soh is not None]
    candidates = measured or [cell for cell in cells if cell.weak]
    return min(candidates, key=lambda cell: (cell.soh or 0, not cell.weak, cell.voltage_gap_v or 0), default=None)


def _first_event(events: Sequence[E], cells: Sequence[Forecast]) -> E:
    dated = [(event, cell.as_of_s) for event, cell in zip(events, cells, strict=True) if event.time_s is not None]
    if not dated:
        least_known_first = ("undetermined", "beyond_horizon", "none", "ahead", "passed")
        return min(events, key=lambda event: (least_known_first.index(event.state), event.observed))
    first = min((event for event, _ in dated), key=lambda event: event.time_s or 0)
    if len(dated) == 1 or first.observed:
        return first
    dates = Dates.of(*zip(*((one.time_s, one.lower_s, one.upper_s, as_of_s) for one, as_of_s in dated), strict=True))
    times_s = (round(time_s, 0) for time_s in first_of(dates, pack_share(cells)))
    changes: dict[str, Any] = dict(zip(("time_s", "lower_s", "upper_s"), times_s, strict=True))
    # As with alerts, the event has passed only once it has for some cell.
    changes["state"] = "passed" if any(event.state == "passed" for event, _ in dated) else "ahead"
    return first.model_copy(update=changes)


def _knee(cells: Sequence[Forecast], eol: Event) -> Knee:
    if len(cells) == 1:
        return cells[0].knee
    knee = _first_event([cell.knee for cell in cells], cells)
    if knee.state == "ahead" and eol.time_s is not None and (knee.time_s or 0) > eol.time_s:
        # A cell with no knee, such as a weak one, ends the pack before any other bends.
        knee = Knee(state="none", method=knee.method, horizon_s=knee.horizon_s)
    chances = [cell.knee.probability_within_horizon for cell in cells]
    if not (known := [chance for chance in chances if chance is not None]):
        return knee
    chance = chance_of_any(ndtri(np.array(known))[:, None], pack_share(cells))[0]
    return knee.model_copy(update={"probability_within_horizon": round(float(chance), 3)})


def _status(leading: Forecast, eol: Event, undated_cells: int) -> tuple[Status, str | None]:
    if not undated_cells or eol.state != "ahead":
        return leading.status, leading.reason
    caution = f"it may end sooner, because no date is known for {undated_cells} of its cells"
    return "uncalibrated" if leading.status == "ok" else leading.status, "; ".join(
        filter(None, [leading.reason, caution])
    )


def _cycles(leading: Forecast, eol: Event) -> Cycles | None:
    """The first cell's cycles, with each remainder shortened as the time to the pack's end of life is."""
    cycles, as_of_s = leading.cycles, leading.as_of_s
    if cycles is None or as_of_s is None or eol is leading.eol:
        return cycles
    changes = {}
    for name, part in (("remaining", "time_s"), ("remaining_lower", "lower_s"), ("remaining_upper", "upper_s")):
        remaining, cell_s, pack_s = getattr(cycles, name), getattr(leading.eol, part), getattr(eol, part)
        if None not in (remaining, cell_s, pack_s) and cell_s > as_of_s:
            changes[name] = round(remaining * max(pack_s - as_of_s, 0) / (cell_s - as_of_s), 1)
    return cycles.model_copy(update=changes)


def _cohort_share(leading: Forecast, eol: Event) -> float:
    """Taking the first of many cells narrows their own errors but not the cohort's, whose share therefore grows."""
    shared, own = leading.shared_error, leading.eol
    if eol is own or own.lower_s is None or own.upper_s is None or eol.lower_s is None or eol.upper_s is None:
        return shared.cohort
    variance_kept = ((eol.upper_s - eol.lower_s) / max(own.upper_s - own.lower_s, 1)) ** 2
    return round(shared.cohort / min(max(variance_kept, shared.pack, shared.cohort, 1e-6), 1), 3)
