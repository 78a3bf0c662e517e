"""Forecasts made by hand, with log-normal lives."""

import numpy as np

from kneecast.messages import Cell, Event, Forecast
from kneecast.messages.outputs import SharedError
from kneecast.units import DAY_S

START_S = 19_000 * DAY_S


def at(day):
    return START_S + day * DAY_S


def forecast(cell_id, life_days=1000.0, spread=0.1, age_days=300, shares=(0.7, 0.2), **fields):
    lower, middle, upper = (at(life_days * np.exp(spread * score)) for score in (-1.644854, 0, 1.644854))
    eol = Event(state="ahead", time_s=middle, lower_s=max(lower, at(age_days)), upper_s=upper)
    usual = {"cohort": "bus", "as_of_s": at(age_days), "status": "ok", "eol": eol, "eol_soh": 0.8}
    shared_error = SharedError(pack=shares[0], cohort=shares[1])
    return Forecast(cell_id=cell_id, started_at_s=START_S, shared_error=shared_error, **usual | fields)


def ended(cell_id, day=250, **fields):
    return forecast(cell_id, eol=Event(state="passed", time_s=at(day), observed=True), soh=0.78, **fields)


def records(forecasts, **fields):
    """Cell `a/1` is in pack `a`, and a cell whose id has no slash is in none."""
    return [Cell(cell_id=one.cell_id, pack_id=one.cell_id.rpartition("/")[0] or None, **fields) for one in forecasts]
