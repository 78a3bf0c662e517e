"""The usable energy of a site, or of any group of packs, now and ahead, against what a contract promises."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kneecast.arrays import Floats
from kneecast.errors import BadInput, NotEnoughData
from kneecast.messages import Cell, Event, Forecast, Trajectory
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import on_calendar, present_s
from kneecast.planning.packs import Member, forecast_pack, members_of, packs_in_service
from kneecast.planning.replacements import check_periods, group_of
from kneecast.planning.warranties import band_at, may_be_continued
from kneecast.units import DAY_S

YEAR_DAYS, DEFAULT_YEARS = 365.25, 5
_STEPS = 240
"""The date on which the energy falls below a contract is sought at so many times, evenly over the periods."""


class Energy(BaseModel):
    """A group's usable energy at one time, with its 90% band."""

    model_config = ConfigDict(frozen=True)

    time_s: float
    kwh: float
    lower_kwh: float
    upper_kwh: float


class EnergyOutlook(BaseModel):
    """The packs in service of a fleet or of one group, if none is replaced."""

    model_config = ConfigDict(frozen=True)

    group: str | None = Field(description="The cohort or the label's value; null for all, or for those without it")
    energy: list[Energy] = Field(description="At present, and at the end of each period; empty if no pack's is known")
    contract_kwh: float | None
    below_contract: Event = Field(description="An end of its interval that lies after the last period is null")
    packs: int
    unknown: int = Field(description="Packs whose energy is not known, and which are left out")
    unforecast: int = Field(description="Packs with no forecast. They keep their energy, and the band allows for none")
    doubtful: int = Field(description="Packs that are forecast with a status other than `ok`")
    simulated: bool

    def notes(self) -> list[str]:
        counted = (
            (self.unknown, "Left out because their usable energy is not known, so the true figures are higher"),
            (self.unforecast, "With no forecast, and so counted at their present energy, or in the band at none"),
            (self.doubtful, "With a doubtful forecast"),
        )
        return [f"{words}: {count:,} of {self.packs:,}." for count, words in counted if count]


class PackEnergy(NamedTuple):
    """What one pack adds to its group."""

    group: str | None
    weakest: Forecast
    """That of the cell which limits it."""
    usable_kwh: float | None
    hidden_share: float
    cohort_error_share: float

    @classmethod
    def of(cls, members: Sequence[Member], by: str | None) -> "PackEnergy":
        pack = forecast_pack(members[0].pack_id, members)
        cells = {member.forecast.cell_id: member.forecast for member in members}
        return cls.limited_by(pack, cells[pack.first_cell or pack.weakest_cell or members[0].forecast.cell_id], by)

    @classmethod
    def limited_by(cls, pack: PackForecast, weakest: Forecast, by: str | None) -> "PackEnergy":
        if not may_be_continued(weakest):
            weakest = weakest.model_copy(update={"trajectory": Trajectory()})
        usable_kwh = pack.usable_kwh if weakest.soh else None
        group = group_of(pack.cohort, pack.labels, by)
        return cls(group, weakest, usable_kwh, pack.recoverable_share or 0.0, pack.cohort_error_share)

    def kwh_at(self, times_s: Floats) -> Floats:
        """Rows of its energy and the two edges of that. It moves in proportion to the health of its weakest cell."""
        cell, soh, path = self.weakest, self.weakest.soh or 0.0, self.weakest.trajectory
        if len(path.time_s) < 2:
            path = Trajectory(time_s=[0], soh=[soh], lower=[cell.soh_lower or soh], upper=[cell.soh_upper or soh])
        band = band_at(path, times_s)
        if len(path.time_s) < 2:
            band[1, 1:] = 0
        usable_share = max(soh - self.hidden_share, 0.01)
        return np.asarray(((self.usable_kwh or 0) * (1 + (band - soh) / usable_share)).clip(0))


def usable_energy(
    forecasts: Iterable[Forecast],
    cells: Iterable[Cell],
    *,
    by: str | None = None,
    contract_kwh: float | None = None,
    period_days: float = YEAR_DAYS,
    periods: int = DEFAULT_YEARS,
) -> list[EnergyOutlook]:
    """Add up the packs' usable energy, now and at the end of each period.

    Args:
        forecasts: The latest forecast of each cell.
        cells: The cells' records. Retired cells are left out.
        by: `cohort` or a label's name, for an outlook for each of its values. Without it there is one.
        contract_kwh: The energy that each group is promised to have.
        period_days: The length of a period; by default a year.
        periods: How many periods there are.

    >>> path = Trajectory(time_s=[0, 1000 * DAY_S], soh=[1, 0.8], lower=[1, 0.7], upper=[1, 0.9])
    >>> rack = Forecast(cell_id="a", cohort="lfp", as_of_s=0, status="ok", soh=1, usable_kwh=100, trajectory=path)
    >>> [site] = usable_energy([rack], [Cell(cell_id="a")], contract_kwh=90, period_days=500, periods=2)
    >>> [one.kwh for one in site.energy], site.below_contract.time_s / DAY_S
    ([100.0, 90.0, 80.0], 500.0)
    """
    packs = [PackEnergy.of(members, by) for members in packs_in_service(members_of(forecasts, cells)).values()]
    return energy_of(packs, by, contract_kwh, period_days, periods)


def energy_of(
    packs: Iterable[PackEnergy], by: str | None, contract_kwh: float | None, period_days: float, periods: int
) -> list[EnergyOutlook]:
    """`usable_energy`, for packs that are already summed up."""
    check_periods(period_days, periods)
    if contract_kwh is not None and not 0 < contract_kwh < np.inf:
        raise BadInput(f"a contract's energy must be above 0 kWh, not {contract_kwh:g}")
    groups = defaultdict(list)
    for pack in packs:
        groups[pack.group].append(pack)
    heard_s = [one.weakest.as_of_s for own in groups.values() for one in own if one.weakest.as_of_s is not None]
    if not heard_s:
        raise NotEnoughData("no pack in service has any data")
    if by and list(groups) == [None]:
        raise BadInput(f"no pack in service has one value for a label named {by!r}")
    now_s = max(heard_s)
    now_s = max(present_s(now_s) // DAY_S * DAY_S, now_s)
    steps = -(-_STEPS // periods)
    times_s = now_s + np.arange(periods * steps + 1) * period_days * DAY_S / steps
    names = sorted(groups, key=lambda name: (name is None, name))
    return [_outlook(name, groups[name], times_s, steps, contract_kwh) for name in names]


def _outlook(
    group: str | None, packs: Sequence[PackEnergy], times_s: Floats, steps: int, contract_kwh: float | None
) -> EnergyOutlook:
    known = [
        one for one in packs if one.usable_kwh and on_calendar(one.weakest.as_of_s or 0) == on_calendar(times_s[0])
    ]
    band = _summed(known, times_s) if known else np.empty((3, 0))
    is_forecast = [len(one.weakest.trajectory.time_s) > 1 for one in known]
    return EnergyOutlook(
        group=group,
        energy=[
            Energy(time_s=time_s, kwh=kwh, lower_kwh=lower_kwh, upper_kwh=upper_kwh)
            for time_s, (kwh, lower_kwh, upper_kwh) in zip(times_s[::steps], band[:, ::steps].T.round(3), strict=False)
        ],
        contract_kwh=contract_kwh,
        below_contract=_falling_below(contract_kwh, times_s, band, all(is_forecast))
        if contract_kwh and len(known) == len(packs)
        else Event(),
        packs=len(packs),
        unknown=len(packs) - len(known),
        unforecast=is_forecast.count(False),
        doubtful=sum(ahead and one.weakest.status != "ok" for one, ahead in zip(known, is_forecast, strict=True)),
        simulated=any(one.weakest.simulated for one in packs),
    )


def _summed(packs: Sequence[PackEnergy], times_s: Floats) -> Floats:
    """The errors that the packs share add up, and the rest add in squares."""
    bands = np.array([pack.kwh_at(times_s) for pack in packs])
    total, errors = bands[:, 0].sum(axis=0), np.abs(bands[:, 1:] - bands[:, :1])
    shares = np.array([one.cohort_error_share if one.weakest.trajectory.time_s else 1 for one in packs])[:, None, None]
    below, above = np.sqrt((np.sqrt(shares) * errors).sum(axis=0) ** 2 + ((1 - shares) * errors**2).sum(axis=0))
    return np.array([total, total - below, total + above]).clip(0)


def _falling_below(contract_kwh: float, times_s: Floats, band: Floats, is_forecast: bool) -> Event:
    """When the energy does so, between the times at which the two edges of its band do."""

    def crossing_s(kwh: Floats) -> float | None:
        lowest_yet = np.minimum.accumulate(kwh)
        if lowest_yet[-1] >= contract_kwh:
            return None
        after = int(np.argmax(lowest_yet < contract_kwh))
        between = slice(max(after - 1, 0), after + 1)
        return round(float(np.interp(-contract_kwh, -lowest_yet[between], times_s[between])), 0)

    time_s, lower_s, upper_s = map(crossing_s, band)
    if band[0, 0] < contract_kwh:
        return Event(state="passed", time_s=time_s, upper_s=upper_s)
    if not is_forecast:
        return Event()
    return Event(state="beyond_horizon" if time_s is None else "ahead", time_s=time_s, lower_s=lower_s, upper_s=upper_s)
