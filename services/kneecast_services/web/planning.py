"""Plans, warranties and exposure, as a request asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import HTTPException
from pydantic import Field

from kneecast.errors import BadInput, NotEnoughData
from kneecast.planning import Exposure, Limits, Plan, Warranty, WarrantyRisk
from kneecast.planning.clocks import parse_time
from kneecast.planning.replacements import DEFAULT_PERIODS, QUARTER_DAYS, plan_units
from kneecast_services.store import Store
from kneecast_services.store.exposure import read_exposures, read_warranty_risks
from kneecast_services.store.planning import ids_in_service, read_units
from kneecast_services.store.records import Page, Paging, Parameters, Text


class PlanRequest(Parameters):
    as_of: Text = Field(default="", description="A date or seconds; by default today, or a lab clock's latest datum")
    period_days: float = Field(default=QUARTER_DAYS, description="The length of a period")
    periods: int = Field(default=DEFAULT_PERIODS, description="How many periods")
    by: Text = Field(default="", description="`cohort` or a label's name, for a plan for each of its values")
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


class ExposureRequest(Paging, LimitsOfUse):
    since: Text = Field(default="", description="A date or seconds; by default each pack's start")
    until: Text = Field(default="", description="A date or seconds; by default each pack's latest datum")
    by: Text = Field(default="", description="`cohort` or a label's name, for the sums over each of its values")
    pack_id: Text = Field(default="", description="Only this pack")
    cohort: Text = Field(default="", description="Only this cohort")


class WarrantyRequest(Paging, LimitsOfUse):
    soh: float = Field(default=0.8, description="The warranted health")
    years: float | None = Field(default=None, description="The warranty ends at this age")
    until: Text = Field(default="", description="It ends on this date, or at these seconds")
    cycles: float | None = Field(default=None, description="It ends after so many equivalent full cycles")
    allowed_hours: float = Field(default=0.0, description="How long a pack may be beyond each limit of use")
    cohort: Text = Field(default="", description="Only this cohort")


def plans(store: Store, asked: PlanRequest) -> list[Plan]:
    """No plan at all is given where nothing in service has data."""
    by = asked.by or None
    units = read_units(store.database, asked.cohort, by)
    try:
        with as_wrong_parameter():
            as_of_s = parse_time(asked.as_of) if asked.as_of else None
            return plan_units(units, as_of_s=as_of_s, period_days=asked.period_days, periods=asked.periods, by=by)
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
    every = [one for one in ids_in_service(store.database, asked.cohort) if asked.pack_id in ("", one)]
    page = slice(asked.offset, asked.offset + asked.limit)
    with as_wrong_parameter():
        since_s, until_s = (parse_time(text) if text else None for text in (asked.since, asked.until))
        read = every if asked.by else every[page]
        found = read_exposures(store.database, read, asked.limits(), since_s, until_s, asked.by or None)
    items, total = (found[page], len(found)) if asked.by else (found, len(every))
    return Page[Exposure](items=items, total=total, limit=asked.limit, offset=asked.offset)


@contextmanager
def as_wrong_parameter() -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise HTTPException(422, str(error)) from None
