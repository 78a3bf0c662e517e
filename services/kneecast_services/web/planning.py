"""Plans and warranties, as a request asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import HTTPException
from pydantic import Field

from kneecast.errors import BadInput, NotEnoughData
from kneecast.planning import Plan, Warranty, WarrantyRisk
from kneecast.planning.clocks import parse_time
from kneecast.planning.replacements import DEFAULT_PERIODS, QUARTER_DAYS, plan_units
from kneecast.planning.warranties import warranty_risk
from kneecast_services.store import Store
from kneecast_services.store.planning import ids_in_service, members_by_pack, read_units
from kneecast_services.store.records import LabelText, Page, Paging, Parameters, Text


class PlanRequest(Parameters):
    as_of: Text = Field(default="", description="A date or seconds; by default today, or a lab clock's latest datum")
    period_days: float = Field(default=QUARTER_DAYS, description="The length of a period")
    periods: int = Field(default=DEFAULT_PERIODS, description="How many periods")
    by: LabelText = Field(default="", description="`cohort` or a label's name, for a plan for each of its values")
    cohort: Text = Field(default="", description="Only this cohort")


class WarrantyRequest(Paging, Parameters):
    soh: float = Field(default=0.8, description="The warranted health")
    years: float | None = Field(default=None, description="The warranty ends at this age")
    until: Text = Field(default="", description="It ends on this date, or at these seconds")
    cycles: float | None = Field(default=None, description="It ends after so many equivalent full cycles")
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
        warranty = Warranty(asked.soh, asked.years, parse_time(asked.until) if asked.until else None, asked.cycles)
    every = ids_in_service(store.database, asked.cohort)
    packs = members_by_pack(store.database, every[asked.offset : asked.offset + asked.limit])
    items = [warranty_risk(members, warranty) for members in packs]
    return Page[WarrantyRisk](items=items, total=len(every), limit=asked.limit, offset=asked.offset)


@contextmanager
def as_wrong_parameter() -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise HTTPException(422, str(error)) from None
