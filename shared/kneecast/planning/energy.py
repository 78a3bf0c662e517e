"""The usable energy of a site, or of any group of packs, now and ahead, against what a contract promises."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kneecast.arrays import Floats
from kneecast.errors import BadInput, NotEnoughData
from kneecast.messages import Cell, Event, Forecast
from kneecast.planning.clocks import on_calendar, present_s
from kneecast.planning.packs import members_of, packs_in_service
from kneecast.planning.replacements import check_periods
from kneecast.planning.summaries import Bands, Summaries
from kneecast.units import CALENDAR_FROM_S, DAY_S

YEAR_DAYS, DEFAULT_YEARS = 365.25, 5
_EDGES = ("kwh", "lower_kwh", "upper_kwh")
_STEPS = 240
"""The date on which the energy falls below a contract is sought among so many times, evenly over the periods."""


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

    >>> from kneecast.messages import Trajectory
    >>> path = Trajectory(time_s=[0, 1000 * DAY_S], soh=[1, 0.8], lower=[1, 0.7], upper=[1, 0.9])
    >>> rack = Forecast(cell_id="a", cohort="lfp", as_of_s=0, status="ok", soh=1, usable_kwh=100, trajectory=path)
    >>> [site] = usable_energy([rack], [Cell(cell_id="a")], contract_kwh=90, period_days=500, periods=2)
    >>> [one.kwh for one in site.energy], site.below_contract.time_s / DAY_S
    ([100.0, 90.0, 80.0], 500.0)
    """
    packs = Summaries.of_members(packs_in_service(members_of(forecasts, cells)).values())
    return energy_of(packs, by, contract_kwh, period_days, periods)


def energy_of(
    packs: Summaries, by: str | None, contract_kwh: float | None, period_days: float, periods: int
) -> list[EnergyOutlook]:
    """`usable_energy`, for packs that are already summed up."""
    check_periods(period_days, periods)
    if contract_kwh is not None and not 0 < contract_kwh < np.inf:
        raise BadInput(f"a contract's energy must be above 0 kWh, not {contract_kwh:g}")
    groups, heard_s = packs.by(by), packs.figures["as_of_s"]
    if np.isnan(heard_s).all():
        raise NotEnoughData("no pack in service has any data")
    if by and list(groups) == [None]:
        raise BadInput(f"no pack in service has one value for a label named {by!r}")
    now_s = float(np.nanmax(heard_s))
    now_s = max(present_s(now_s) // DAY_S * DAY_S, now_s)
    steps = -(-_STEPS // periods)
    times_s = now_s + np.arange(periods * steps + 1) * period_days * DAY_S / steps
    return [_outlook(name, own, times_s, steps, contract_kwh) for name, own in groups.items()]


def _outlook(
    group: str | None, packs: Summaries, times_s: Floats, steps: int, contract_kwh: float | None
) -> EnergyOutlook:
    on_this_clock = (packs.figures["as_of_s"] >= CALENDAR_FROM_S) == on_calendar(times_s[0])
    known = packs.where((packs.figures["usable_kwh"] > 0) & on_this_clock)
    is_forecast, kwh_at = np.isinf(known.figures["band_until_s"]), _total(known, times_s)
    return EnergyOutlook(
        group=group,
        energy=[
            Energy(time_s=times_s[step], **dict(zip(_EDGES, kwh_at(step).round(3), strict=True)))
            for step in range(0, len(times_s) if known else 0, steps)
        ],
        contract_kwh=contract_kwh,
        below_contract=_falling_below(contract_kwh, times_s, steps, kwh_at, bool(is_forecast.all()))
        if contract_kwh and len(known) == len(packs)
        else Event(),
        packs=len(packs),
        unknown=len(packs) - len(known),
        unforecast=(~is_forecast).sum(),
        doubtful=(is_forecast & known.figures["doubtful"]).sum(),
        simulated=packs.figures["simulated"].any(),
    )


def _total(packs: Summaries, times_s: Floats) -> Callable[[int], Floats]:
    """The packs' energy and the two edges of that, as a function of the number of a time.

    A pack's energy moves in proportion to the health of the cell that limits it. The errors that the packs share add
    up, and the rest add in squares.
    """
    own, bands = packs.figures, Bands(packs)
    soh, unforecast = own["cell_soh"].copy(), np.flatnonzero(~np.isinf(own["band_until_s"]))
    kwh_per_soh = own["usable_kwh"] / np.maximum(soh - np.nan_to_num(own["recoverable_share"]), 0.01)
    empty_at_soh = soh - own["usable_kwh"] / kwh_per_soh
    present = np.array([own[name][unforecast] for name in ("cell_soh", "cell_lower", "cell_upper")])
    present = np.where(np.isnan(present), present[0], present)
    shares = np.where(np.isinf(own["band_until_s"]), own["cohort_error_share"], 1)
    shared, unshared = np.sqrt(shares), 1 - shares

    @cache
    def kwh_at(step: int) -> Floats:
        band = bands.at(times_s[step])
        band[:, unforecast] = present
        if step:  # those might have nothing left
            band[1, unforecast] = 0
        kwh = ((band - empty_at_soh) * kwh_per_soh).clip(0)
        total, errors = kwh[0].sum(), np.abs(kwh[1:] - kwh[0])
        below, above = np.sqrt((errors @ shared) ** 2 + errors**2 @ unshared)
        return np.array([total, total - below, total + above]).clip(0)

    return kwh_at


def _falling_below(
    contract_kwh: float, times_s: Floats, steps: int, kwh_at: Callable[[int], Floats], is_forecast: bool
) -> Event:
    """When the energy does so, between the times at which the two edges of its band do."""

    def crossing_s(edge: int) -> float | None:
        def is_below(step: int) -> bool:
            return bool(kwh_at(step)[edge] < contract_kwh)

        if (period_end := next(filter(is_below, range(0, len(times_s), steps)), None)) is None:
            return None
        after = bisect_left(range(period_end), True, lo=max(period_end - steps + 1, 0), key=is_below)
        between = [max(after - 1, 0), after]
        return round(float(np.interp(-contract_kwh, [-kwh_at(step)[edge] for step in between], times_s[between])), 0)

    time_s, lower_s, upper_s = map(crossing_s, range(len(_EDGES)))
    if kwh_at(0)[0] < contract_kwh:
        return Event(state="passed", time_s=time_s, upper_s=upper_s)
    if not is_forecast:
        return Event()
    return Event(state="beyond_horizon" if time_s is None else "ahead", time_s=time_s, lower_s=lower_s, upper_s=upper_s)
