"""Logs of packs whose cells differ in known ways, for the tests of findings."""

import numpy as np

from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.model import forecast_without_model
from kneecast.planning import forecast_packs
from kneecast.settings import CohortSettings
from kneecast.telemetry import Samples, make_windows, pack_samples

START_S, DAY_S, NOMINAL_AH, OHM = 1_700_006_400, 86_400, 100.0, 0.001
CURVES = {
    "nmc": ([0, 0.05, 0.15, 0.3, 0.45, 0.55, 0.65, 0.85, 1], [3.0, 3.42, 3.53, 3.61, 3.66, 3.73, 3.85, 4.03, 4.19]),
    "lfp": ([0, 0.04, 0.1, 0.3, 0.6, 0.7, 0.96, 0.99, 1], [2.6, 3.1, 3.2, 3.28, 3.295, 3.33, 3.34, 3.4, 3.55]),
}


def series_pack(days=30, count=24, chemistry="nmc", seed=0, *, charge=0, capacity=0, resistance=0, leak=0, **sent):
    """Each cell's history. A fault is a number for all cells, or a dict by cell number. A leak is for each day.

    Of `sent`, `misread` changes the table of voltages, `soc=False` and `extremes=True` leave things out, `places`
    says where the lowest cell lies, and `per_module` puts the cells in modules.
    """
    random = np.random.default_rng(seed)

    def of_cells(fault, spread):
        given = [fault.get(number + 1, 0) for number in range(count)] if isinstance(fault, dict) else fault
        return given + random.normal(0, spread, count)

    hour = np.arange(288) / 12
    load = np.maximum(random.normal(1, 0.7, (days, 288)), -0.3) * ((hour >= 7) & (hour < 17))
    drawn = random.uniform(0.45, 0.65, (days, 1))
    step = drawn * (((hour >= 19) & (hour < 23)) / 48 - load / load.sum(axis=1, keepdims=True))
    step, day = step.ravel(), np.arange(days * 288)[:, None] / 288
    depth, current_a = step / 2 - np.cumsum(step), step * 12 * NOMINAL_AH

    offset = of_cells(charge, 0.002) - of_cells(leak, 0) * np.maximum(day - days / 2, 0)
    soc = 0.995 + offset - offset.max(axis=1, keepdims=True) - depth[:, None] / (1 + of_cells(capacity, 0.007))
    voltage_v = np.interp(soc, *CURVES[chemistry]) + current_a[:, None] * OHM * (1 + of_cells(resistance, 0.04))
    voltage_v = np.round(voltage_v + random.normal(0, 0.001, count) + random.normal(0, 0.001, soc.shape), 3)
    if misread := sent.get("misread"):
        misread(voltage_v, random)

    time_s, soc_percent = START_S + 300.0 * np.arange(len(step)), np.round(100 * (1 - depth))
    soc_percent = soc_percent if sent.get("soc", True) else None
    record = {"pack_id": "p", "nominal_capacity_ah": NOMINAL_AH}
    if sent.get("extremes"):
        ends = {"min_cell_voltage_v": voltage_v.min(axis=1), "max_cell_voltage_v": voltage_v.max(axis=1)}
        ends |= {"min_cell_place": voltage_v.argmin(axis=1) + 1.0} if sent.get("places") else {}
        samples = Samples.of(time_s, current_a, voltage_v.sum(axis=1), None, soc_percent, **ends)
        return [CellHistory(Cell(cell_id="p", **record), windows=Log(make_windows(samples)))]
    log, size = Log(make_windows(pack_samples(time_s, current_a, voltage_v, None, soc_percent))), sent.get("per_module")
    cells = [Cell(cell_id=f"p-{at + 1:02}", module=size and at // size + 1, **record) for at in range(count)]
    return [CellHistory(cell, windows=log, position=str(at + 1)) for at, cell in enumerate(cells)]


def pack_forecast(histories):
    forecasts = [forecast_without_model(history, CohortSettings(), "") for history in histories]
    [pack] = forecast_packs(forecasts, [history.cell for history in histories])
    return pack


def named(pack):
    return [(finding.kind, finding.cell_id) for finding in pack.findings]
