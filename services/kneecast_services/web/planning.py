"""Plans, warranties, energy, exposure and what-ifs, as a request asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from fastapi import HTTPException
from pydantic import Field

from kneecast.errors import BadInput, NotEnoughData
from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.model import Change
from kneecast.planning import EnergyOutlook, Exposure, HabitCosts, Limits, Plan, Warranty, WarrantyRisk
from kneecast.planning.clocks import parse_time
from kneecast.planning.energy import DEFAULT_YEARS, YEAR_DAYS, energy_of
from kneecast.planning.replacements import DEFAULT_PERIODS, QUARTER_DAYS, plan_units
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.store import Store
from kneecast_services.store.forecasting.packs import packs_by_risk
from kneecast_services.store.telemetry.exposure import read_exposures, read_warranty_risks
from kneecast_services.store.views.planning import ids_in_service
from kneecast_services.store.views.records import LabelText, Page, Paging, Parameters, Text
from kneecast_services.store.views.summaries import read_summaries

T = TypeVar("T")


class ChangeOfUse(Parameters):
    use_factor: float = Field(default=1.0, description="What if it were used so many times as much")
    warmer_by: float = Field(default=0.0, description="What if it were so many degrees warmer; below 0, cooler")
    soc_limit: float | None = Field(default=None, description="What if it were charged only to this percentage")
    charge_rate_limit: float | None = Field(default=None, description="What if it were charged at up to this C-rate")

    def change(self) -> Change:
        with as_wrong_parameter():
            return Change(self.use_factor, self.warmer_by, self.soc_limit, self.charge_rate_limit)


class ChosenPacks(Paging, Parameters):
    pack_id: Text = Field(default="", description="Only this pack")
    cohort: Text = Field(default="", description="Only this cohort")

    def ids(self, store: Store) -> list[str]:
        return [one for one in ids_in_service(store.database, self.cohort) if self.pack_id in ("", one)]

    def cut(self, every: list[T]) -> list[T]:
        return every[self.offset : self.offset + self.limit]

    def page(self, items: list[T], total: int) -> Page[T]:
        return Page(items=items, total=total, limit=self.limit, offset=self.offset)


class WhatIfRequest(ChosenPacks, ChangeOfUse):
    pass


class HabitsRequest(ChosenPacks):
    by: LabelText = Field(default="", description="`cohort` or a label's name, for the means over each of its values")


class EnergyRequest(Parameters):
    by: LabelText = Field(default="", description="`cohort` or a label's name, for the sum over each of its values")
    contract_kwh: float | None = Field(default=None, description="The energy that each sum is promised to be")
    period_days: float = Field(default=YEAR_DAYS, description="The length of a period")
    periods: int = Field(default=DEFAULT_YEARS, description="How many periods")
    cohort: Text = Field(default="", description="Only this cohort")


class PlanRequest(ChangeOfUse):
    as_of: Text = Field(default="", description="A date or seconds; by default today, or a lab clock's latest datum")
    period_days: float = Field(default=QUARTER_DAYS, description="The length of a period")
    periods: int = Field(default=DEFAULT_PERIODS, description="How many periods")
    by: LabelText = Field(default="", description="`cohort` or a label's name, for a plan for each of its values")
    cohort: Text = Field(default="", description="Only this cohort")


class LimitsOfUse(Parameters):
    max_temperature: float | None = Field(default=None, description="Of the hottest probe, in °C")
    min_temperature: float | None = Field(default=None, description="Of the coldest probe, in °C")
    max_charge_rate: float | None = Field(default=None, description="In C: amperes over the nominal capacity")
    max_discharge_rate: float | None = Field(default=None, description="In C")
    max_soc: float | None = Field(default=None, description="The state of charge, in percent")
    min_soc: float | None = Field(default=None, description="In percent")
    max_voltage: float | None = Field(default=None, description="Of any cell; above 6 V, of the pack")
    min_voltage: float | None = Field(default=None, description="Of any cell; above 6 V, of the pack")

    def limits(self) -> Limits:
        return Limits(**self.model_dump(include=set(LimitsOfUse.model_fields)))


class ExposureRequest(ChosenPacks, LimitsOfUse):
    since: Text = Field(default="", description="A date or seconds; by default each pack's start")
    until: Text = Field(default="", description="A date or seconds; by default each pack's latest datum")
    by: LabelText = Field(default="", description="`cohort` or a label's name, for the sums over each of its values")


class WarrantyRequest(Paging, LimitsOfUse):
    soh: float = Field(default=0.8, description="The warranted health")
    years: float | None = Field(default=None, description="The warranty ends at this age")
    until: Text = Field(default="", description="It ends on this date, or at these seconds")
    cycles: float | None = Field(default=None, description="It ends after so many equivalent full cycles")
    allowed_hours: float = Field(default=0.0, description="How long a pack may be beyond each limit of use")
    cohort: Text = Field(default="", description="Only this cohort")


def plans(store: Store, asked: PlanRequest, *, with_whole: bool = False) -> list[Plan]:
    """No plan at all is given where nothing in service has data. `with_whole` puts that of all the groups first."""
    by = asked.by or None
    units = WhatIf(store).units(asked.cohort, by, asked.change())
    try:
        with as_wrong_parameter():
            as_of_s = parse_time(asked.as_of) if asked.as_of else None
            plan = partial(plan_units, as_of_s=as_of_s, period_days=asked.period_days, periods=asked.periods)
            whole = plan([unit._replace(group=None) for unit in units], by=None) if by and with_whole else []
            return whole + plan(units, by=by)
    except NotEnoughData:
        return []


def warranty_page(store: Store, asked: WarrantyRequest) -> Page[WarrantyRisk]:
    with as_wrong_parameter():
        until_s = parse_time(asked.until) if asked.until else None
        warranty = Warranty(asked.soh, asked.years, until_s, asked.cycles, asked.limits(), asked.allowed_hours)
    every = ids_in_service(store.database, asked.cohort)
    items = list(read_warranty_risks(store.database, every[asked.offset : asked.offset + asked.limit], warranty))
    return Page[WarrantyRisk](items=items, total=len(every), limit=asked.limit, offset=asked.offset)


def exposure_page(store: Store, asked: ExposureRequest) -> Page[Exposure]:
    every = asked.ids(store)
    with as_wrong_parameter():
        since_s, until_s = (parse_time(text) if text else None for text in (asked.since, asked.until))
        read = every if asked.by else asked.cut(every)
        found = read_exposures(store.database, read, asked.limits(), since_s, until_s, asked.by or None)
    return asked.page(asked.cut(found), len(found)) if asked.by else asked.page(found, len(every))


def habits_page(store: Store, asked: HabitsRequest) -> Page[HabitCosts]:
    every = asked.ids(store)
    read = set(every if asked.by else asked.cut(every))
    packs = [pack for pack in packs_by_risk(store.database, asked.cohort) if pack.pack_id in read]
    with as_wrong_parameter():
        found = WhatIf(store).habits(sorted(packs, key=lambda pack: pack.pack_id), asked.by or None)
    return asked.page(asked.cut(found), len(found)) if asked.by else asked.page(found, len(every))


def what_if_page(store: Store, asked: WhatIfRequest) -> Page[PackForecast]:
    every = asked.ids(store)
    found = WhatIf(store).packs(asked.cut(every), asked.change())
    return asked.page(sorted(found, key=lambda pack: pack.pack_id), len(every))


def what_if_of_cell(store: Store, cell_id: str, asked: ChangeOfUse) -> Forecast | None:
    found = WhatIf(store).cells(store.forecasts.by_risk(None, cell_id), asked.change())
    return found[0].forecast if found else None


def energy(store: Store, asked: EnergyRequest) -> list[EnergyOutlook]:
    """No outlook at all is given where nothing in service has data."""
    by, packs = asked.by or None, read_summaries(store.database, asked.cohort, bands=True)
    try:
        with as_wrong_parameter():
            return energy_of(packs, by, asked.contract_kwh, asked.period_days, asked.periods)
    except NotEnoughData:
        return []


@contextmanager
def as_wrong_parameter() -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise HTTPException(422, str(error)) from None
