"""Each pack's chance of falling below a warranted health before its warranty ends."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kneecast.errors import BadInput
from kneecast.health.wording import LOW_FROM_THE_START
from kneecast.history import CellHistory
from kneecast.messages import Cell, Forecast
from kneecast.messages.outputs import Status
from kneecast.planning.clocks import on_calendar
from kneecast.planning.dates import EDGE_SCORE, SURE_SCORE, Dates, chance_of_any
from kneecast.planning.exposure import Exposure, Limits, exposure_of, histories_by_pack
from kneecast.planning.packs import Member, members_of, pack_share, packs_in_service, telling
from kneecast.planning.summaries import band_at, may_be_continued
from kneecast.units import DAY_S, YEAR_S

READING_MARGIN_SOH = 0.01
"""Stands in for the interval of a health that has none."""
NARROWEST_MARGIN_SOH = 1e-4
SETTLED_SCORE = 2.0
"""A chance within about 2% of 0 or 1 is given even where it is only a bound."""

Conditions = Literal["kept", "kept_while_logged", "broken", "unknown"]


@dataclass(frozen=True)
class Warranty:
    """A promise that health stays at or above `soh` until the first of the limits that are given.

    Args:
        soh: The warranted health, as a share of the reference capacity.
        years: A limit of age.
        until_s: A limit of date, in seconds on the cells' clock.
        cycles: A limit of equivalent full cycles.
        conditions: The range in which the pack must be used.
        allowed_hours: How long it may be beyond each of those limits in all.
    """

    soh: float
    years: float | None = None
    until_s: float | None = None
    cycles: float | None = None
    conditions: Limits = field(default_factory=Limits)
    allowed_hours: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.soh <= 1:
            raise BadInput(f"the warranted health is a share, such as 0.8, and cannot be {self.soh:g}")
        if not 0 <= self.allowed_hours < math.inf:
            raise BadInput(f"the allowed hours must be zero or more, not {self.allowed_hours:g}")
        limits = {"years": (self.years, 100), "date": (self.until_s, 1e10), "cycles": (self.cycles, 1e7)}
        if all(value is None for value, _ in limits.values()):
            raise BadInput("a warranty needs a limit: an age in years, a date, or a number of cycles")
        for name, (value, most) in limits.items():
            if value is not None and not 0 < value <= most:
                raise BadInput(f"a warranty's {name} must be above 0 and at most {most:,.0f}, not {value:g}")


class WarrantyRisk(BaseModel):
    """The outlook of a warranty on a pack."""

    model_config = ConfigDict(frozen=True)

    pack_id: str
    cell_id: str = Field(description="The cell that is most likely to fall below the health")
    cohort: str
    chance: float | None = Field(description="That some cell falls below it before `ends_s`; null if not known")
    ends_s: float | None = Field(description="When the first limit is reached; for cycles, at the recent rate of use")
    expired: bool = Field(description="The warranty ended before the latest datum")
    soh: float | None = Field(description="The present health of its weakest cell")
    extrapolated: bool = Field(description="The chance rests on continuing fade past what has been seen or forecast")
    status: Status = Field(description="That of the forecast of `cell_id`")
    reason: str | None = Field(description="Why the chance is not known, or may be too low")
    simulated: bool
    conditions: Conditions | None = Field(default=None, description="Whether they were kept; null if it has none")
    exposure: Exposure | None = Field(default=None, description="Its use under the warranty, if that has conditions")


class _CellRisk(NamedTuple):
    """`score` is the normal score of the cell's chance. Where it is None, `reason` says why."""

    score: float | None
    extrapolated: bool = False
    reason: str | None = None


def warranty_risks(
    forecasts: Iterable[Forecast], cells: Iterable[Cell], warranty: Warranty, histories: Iterable[CellHistory] = ()
) -> list[WarrantyRisk]:
    """The risk of each pack in service, with the likeliest claim first. A cell that is in no pack is a pack of one.

    Args:
        forecasts: The latest forecast of each cell.
        cells: The cells' records. Retired cells are left out.
        warranty: The warranted health and the limits.
        histories: The cells with their windows, which show whether its conditions were kept.

    >>> from kneecast.messages import Event
    >>> eol = Event(state="ahead", time_s=8 * YEAR_S, lower_s=6 * YEAR_S, upper_s=10 * YEAR_S)
    >>> forecast = Forecast(cell_id="a", cohort="b", as_of_s=YEAR_S, started_at_s=0, status="ok", eol_soh=0.8, eol=eol)
    >>> [risk] = warranty_risks([forecast], [Cell(cell_id="a")], Warranty(soh=0.8, years=6))
    >>> risk.chance
    0.05
    """
    packs = packs_in_service(members_of(forecasts, cells))
    logs = histories_by_pack(histories)
    return likeliest_first(warranty_risk(members, warranty, logs.get(name, ())) for name, members in packs.items())


def likeliest_first(risks: Iterable[WarrantyRisk]) -> list[WarrantyRisk]:
    """The risks by falling chance, and then those whose chance is not known."""
    return sorted(risks, key=lambda risk: (risk.chance is None, -(risk.chance or 0), risk.pack_id))


def warranty_risk(members: Sequence[Member], warranty: Warranty, histories: Sequence[CellHistory] = ()) -> WarrantyRisk:
    """The risk of one pack, from its members in service."""
    cells = [member.forecast for member in telling(members)[0]]
    cells.sort(key=lambda cell: (cell.soh is None, cell.soh, cell.cell_id))
    # A cell that was put in later does not renew the pack's warranty, so the oldest member's limits apply.
    oldest = min(
        (*cells, *(member.forecast for member in members)),
        key=lambda cell: (cell.as_of_s is None, cell.started_at_s is None, cell.started_at_s),
    )
    ends_s, reason = _end_s(oldest, warranty)
    risks = [_CellRisk(None, reason=reason) if ends_s is None else _risk(cell, warranty.soh, ends_s) for cell in cells]
    scores = [risk.score for risk in risks if risk.score is not None]
    riskiest = max(range(len(cells)), key=lambda at: (risks[at].score is not None, risks[at].score or 0))

    chance = None
    settled = max(scores, default=0) >= SETTLED_SCORE
    if risks[0].score is None and not settled:  # the other cells say little about the weakest
        riskiest, reason = 0, risks[0].reason
    else:
        chance = round(float(chance_of_any(np.array(scores)[:, None], pack_share(cells))[0]), 3)
        if len(scores) < len(cells) and not settled:
            reason = f"it may be higher, because it is not known for {len(cells) - len(scores)} of the cells"
    expired, exposure = ends_s is not None and ends_s < (oldest.as_of_s or 0), None
    if warranty.conditions.given and histories:
        exposure = exposure_of(members[0].pack_id, histories, warranty.conditions, until_s=ends_s if expired else None)
    return WarrantyRisk(
        pack_id=members[0].pack_id,
        cell_id=cells[riskiest].cell_id,
        cohort=cells[riskiest].cohort,
        chance=chance,
        ends_s=None if ends_s is None else round(ends_s),
        expired=expired,
        soh=cells[0].soh,
        extrapolated=risks[riskiest].extrapolated,
        status=cells[riskiest].status,
        reason=reason,
        simulated=any(cell.simulated for cell in cells),
        conditions=_conditions(exposure, warranty.allowed_hours) if warranty.conditions.given else None,
        exposure=exposure,
    )


def _conditions(exposure: Exposure | None, allowed_hours: float) -> Conditions:
    """They count as kept only if they would be even had every hour that no log shows been beyond a limit."""
    if exposure and any((excess.hours or 0) > allowed_hours for excess in exposure.beyond):
        return "broken"
    if not exposure or any(excess.hours is None for excess in exposure.beyond):
        return "unknown"
    at_worst = exposure.unlogged_hours + max((one.hours or 0) + one.unmeasured_hours for one in exposure.beyond)
    return "kept" if at_worst <= allowed_hours else "kept_while_logged"


def _end_s(cell: Forecast, warranty: Warranty) -> tuple[float | None, str | None]:
    """When the warranty ends, or why that is not known."""
    if cell.as_of_s is None:
        return None, "it has no data"
    ends_s = []
    if warranty.until_s is not None:
        if on_calendar(warranty.until_s) != on_calendar(cell.as_of_s):
            return None, "one of its clock and the warranty's date is a lab clock, and the other the calendar"
        ends_s.append(warranty.until_s)
    if warranty.years is not None:
        if cell.started_at_s is None:
            return None, "its age is not known"
        ends_s.append(cell.started_at_s + warranty.years * YEAR_S)
    if warranty.cycles is not None:
        if cell.cycle_s and cell.started_at_s is not None:
            ends_s.append(cell.started_at_s + warranty.cycles * cell.cycle_s)
        elif cell.cycles is None or cell.cycles.per_day is None:
            return None, "its cycles are not known, since they are counted from telemetry"
        elif cell.cycles.per_day > 0:
            ends_s.append(cell.as_of_s + (warranty.cycles - cell.cycles.so_far) / cell.cycles.per_day * DAY_S)
        elif cell.cycles.so_far >= warranty.cycles:
            return None, "it has passed the limit of cycles, at a time that is not known"
    return (min(ends_s), None) if ends_s else (None, "it is not in use, so it would never reach the limit of cycles")


def _risk(cell: Forecast, soh: float, ends_s: float) -> _CellRisk:
    """At the health that ends life, the forecast's own date answers. Elsewhere its band does, bounded by that date."""
    if LOW_FROM_THE_START in (cell.reason or ""):
        return _CellRisk(None, reason=LOW_FROM_THE_START)
    by_band, eol = _risk_by_band(cell, soh, ends_s), cell.eol
    if eol.time_s is None or cell.eol_soh is None:
        return by_band
    if ends_s < (cell.as_of_s or 0) and (by_band.score or 0) <= -SETTLED_SCORE and soh >= cell.eol_soh:
        return by_band  # it has been seen to be sound since the warranty ended
    dates = Dates.of(*np.array([[eol.time_s], [eol.lower_s], [eol.upper_s], [cell.as_of_s]], float))
    by_date = _CellRisk(score := float(dates.scores(np.array([ends_s]))[0, 0]), eol.extrapolated)
    if math.isclose(soh, cell.eol_soh):
        return by_date
    # Whatever has reached end of life has passed every higher health, and the reverse holds for a lower one.
    side = 1 if soh > cell.eol_soh else -1
    bound_holds = side * score >= (SETTLED_SCORE if by_band.score is None else side * by_band.score)
    return by_date if bound_holds else by_band


def _risk_by_band(cell: Forecast, soh: float, ends_s: float) -> _CellRisk:
    path = cell.trajectory
    if len(path.time_s) > 1 and path.time_s[0] <= ends_s and (may_be_continued(cell) or ends_s <= path.time_s[-1]):
        return _CellRisk(
            _score(soh, *band_at(path, np.array([ends_s]))[:, 0].tolist()),
            cell.eol.extrapolated or cell.eol.state == "passed" or ends_s > path.time_s[-1],
        )
    if cell.soh is None or cell.as_of_s is None:
        return _CellRisk(None, reason="its health is not known")
    lower = cell.soh - READING_MARGIN_SOH if cell.soh_lower is None else cell.soh_lower
    upper = cell.soh + READING_MARGIN_SOH if cell.soh_upper is None else cell.soh_upper
    now = _score(soh, cell.soh, lower, upper)
    if (past := cell.health_history) and past.time_s and past.time_s[0] <= ends_s < past.time_s[-1]:
        return _CellRisk(min(_score(soh, *band_at(past, np.array([ends_s]))[:, 0].tolist()), now))  # health only falls
    if ends_s < cell.as_of_s:
        if now <= -SETTLED_SCORE:
            return _CellRisk(now)
        return _CellRisk(
            None, reason="the warranty has ended, and it may have fallen below that health before or after"
        )
    if now >= SETTLED_SCORE:
        return _CellRisk(now)
    why = "it is past end of life" if cell.eol.state == "passed" else cell.reason or "it has no date"
    return _CellRisk(None, reason=f"its health is not forecast: {why}")


def _score(level: float, soh: float, lower: float, upper: float) -> float:
    """The normal score of the chance that a health with this interval is below `level`."""
    margin = max(upper - soh if level > soh else soh - lower, NARROWEST_MARGIN_SOH)
    return min(max(EDGE_SCORE * (level - soh) / margin, -SURE_SCORE), SURE_SCORE)
