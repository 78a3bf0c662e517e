"""The demo: a simulated bus fleet goes through the ingestor, the trainer and the forecaster in one process.

The model is trained at a moment in the past, and what followed is then streamed in steps, so that the
forecasts and the alerts have a history.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kneecast.messages import Pack
from kneecast.messages.packs import PackForecast
from kneecast.simulation import Fault, SimulatedPack, simulate_packs
from kneecast.telemetry.positions import in_module
from kneecast.units import DAY_S
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.feed import MOST_SAMPLES_PER_MESSAGE, Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.ingestor import Ingestor
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.trainer import Trainer

PACKS, EARLIER_PACKS = 12, 24
"""The earlier packs calibrate the intervals at little cost, since only their tests are known."""
MODULES, CELLS_PER_MODULE = 8, 12
POSITIONS = tuple(in_module(module + 1, cell + 1) for module in range(MODULES) for cell in range(CELLS_PER_MODULE))
LOGGED_DAYS = 180
"""The demo's time grows with its logs, so they begin this long ago. The tests go back to each pack's first day."""
FORECAST_DAYS_AGO = (24, 3, 0)
STAGES = 1 + len(FORECAST_DAYS_AGO)

NOMINAL_KWH = 42.6
WARRANTY = {
    "warranty_years": "3",
    "warranty_max_temperature": "40",
    "warranty_max_charge_rate": "1",
    "warranty_min_soc": "10",
    "warranty_allowed_hours": "50",
}
CONTRACTS_KWH = {"north": 135, "south": 135, "harbour": 140}
HOT_SITE, HOTTER_BY_C = "harbour", 12
STUCK_BMS = "bus-01"
"""This pack's BMS reports a health of 100% for ever, as many do."""


class Accuracy(NamedTuple):
    """The packs' forecasts of end of life, against the truth that the simulator knows."""

    packs: int
    median_error_s: float
    held: int


def demo_fleet(seed: int, now_s: float) -> list[SimulatedPack]:
    """One site is hot, and two young packs have a fault that is not yet repaired."""
    generation = partial(
        simulate_packs,
        cells_per_pack=len(POSITIONS),
        present_s=now_s,
        weak_share=0,
        whole_pack_tests=True,
        checked_share=1,
        checkup_interval_days=91,
        sample_interval_s=900,
    )
    earlier = generation("buses", EARLIER_PACKS, seed=seed + 1, years=9.6, stagger_years=4.4, id_prefix="bus-old")
    present = generation("buses", PACKS, seed=seed, years=3.0, stagger_years=2.7, id_prefix="bus")
    faults = {
        "bus-06": Fault("balancer", now_s - 400 * DAY_S, math.inf),
        "bus-07": Fault("short", now_s - 25 * DAY_S, math.inf, position=POSITIONS.index("m5c7"), size=0.003),
    }
    fleet = []
    for pack in [*(replace(one, logged=False) for one in earlier), *present]:
        warmer_by = HOTTER_BY_C * (pack.cells[0].labels["site"] == HOT_SITE)
        diary = replace(pack.diary, temperature_c=pack.diary.temperature_c + warmer_by)
        fleet.append(replace(pack, diary=diary, fault=faults.get(pack.pack_id)))
    return fleet


def stream(settings: Settings, store: Store, fleet: list[SimulatedPack], stage: Callable[[str], None]) -> None:
    """Fill an empty store. `stage` is told of each step as it begins, STAGES times."""
    steps_s = [fleet[0].present_s - days * DAY_S for days in FORECAST_DAYS_AGO]
    bus = MemoryBus()
    ingestor, feed = Ingestor(settings, store, bus), Feed(bus, settings)

    def ingest(from_s: float, until_s: float) -> None:
        for pack in fleet:
            _send(feed, pack, from_s, until_s)
            while ingestor.step():
                pass
        ingestor.commit()

    def forecast(at_s: float) -> None:
        forecaster = Forecaster(settings, store, bus, clock=lambda: at_s)
        while forecaster.step():
            pass

    stage("Ingesting the history")
    ingest(-math.inf, steps_s[0])
    stage("Training")
    Trainer(settings, store).step()
    for from_s, until_s in pairwise(steps_s):
        stage(f"Streaming the last {FORECAST_DAYS_AGO[0]} days")
        forecast(from_s)
        ingest(from_s, until_s)
    ingestor.finish()
    ingestor.close()
    forecast(steps_s[-1])


def _send(feed: Feed, pack: SimulatedPack, from_s: float, until_s: float) -> None:
    if until_s <= pack.start_s or pack.end_s <= from_s:
        return
    if from_s <= pack.start_s or pack.end_s <= until_s:
        feed.pack_record(_record(pack, until_s))
    feed.pack_readings(pack.pack_id, pack.pack_tests(from_s, until_s))
    log = pack.log(max(from_s, pack.present_s - LOGGED_DAYS * DAY_S), until_s)
    columns = log.time_s, log.current_a, log.cell_voltage_v, log.temperature_c, log.soc_percent
    reported = np.full(len(log), 100.0) if pack.pack_id == STUCK_BMS else None
    feed.pack(pack.pack_id, *columns, soh_percent=reported, cells=POSITIONS, per_message=MOST_SAMPLES_PER_MESSAGE)


def _record(pack: SimulatedPack, at_s: float) -> Pack:
    cell = pack.records(at_s)[0]
    return Pack(
        pack_id=pack.pack_id,
        cohort=cell.cohort,
        nominal_capacity_ah=cell.nominal_capacity_ah,
        nominal_energy_kwh=NOMINAL_KWH,
        started_at_s=cell.started_at_s,
        retired_at_s=cell.retired_at_s,
        labels=cell.labels | WARRANTY | {"contract_kwh": str(CONTRACTS_KWH[cell.labels["site"]])},
    )


def accuracy(fleet: list[SimulatedPack], forecasts: Iterable[PackForecast]) -> Accuracy | None:
    """Scores the packs whose end of life is forecast to be ahead; None if there is none."""
    packs = {pack.pack_id: pack for pack in fleet}
    ahead = [(one.eol, float(packs[one.pack_id].eol_s().min())) for one in forecasts if one.eol.state == "ahead"]
    if not ahead:
        return None
    errors_s = [abs((eol.time_s or 0) - truth_s) for eol, truth_s in ahead]
    held = sum((eol.lower_s or math.inf) <= truth_s <= (eol.upper_s or math.inf) for eol, truth_s in ahead)
    return Accuracy(len(ahead), float(np.median(errors_s)), held)
