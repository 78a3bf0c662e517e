"""The demo: a simulated bus fleet goes through the ingestor, the trainer and the forecaster in one process.

The model is trained at a moment in the past, and what followed is then streamed in steps, so that the
forecasts have a history and a track record.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kneecast.messages.packs import PackForecast
from kneecast.simulation import Fault, SimulatedPack
from kneecast.simulation.recipes import FieldRecipe
from kneecast.units import DAY_S, YEAR_S
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.feed import MOST_SAMPLES_PER_MESSAGE, Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.ingestor import Ingestor
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.trainer import Trainer

FLEET = FieldRecipe("buses", packs=8, earlier_packs=24, sample_interval_s=900, id_prefix="bus", whole_pack_tests=True)
"""The earlier packs calibrate the intervals at little cost. The demo's time grows with the others, which have logs."""
STREAMED_MONTHS, STREAMED_STEPS = 8, 4
STAGES = 2 + STREAMED_STEPS


class Accuracy(NamedTuple):
    """The packs' forecasts of end of life, against the truth that the simulator knows."""

    packs: int
    median_error_s: float
    held: int


def demo_fleet(seed: int, now_s: float) -> list[SimulatedPack]:
    """FLEET's faults come at random and are mostly over, so three young packs get one that is not yet repaired."""
    unrepaired = {
        "bus-04": Fault("balancer", now_s - 400 * DAY_S, math.inf),
        "bus-05": Fault("short", now_s - 50 * DAY_S, math.inf, position=2, size=0.002),
        "bus-07": Fault("connection", now_s - 40 * DAY_S, math.inf, position=1, size=1.0),
    }
    fleet = replace(FLEET, seed=seed).ending_at(now_s)
    return [replace(pack, fault=unrepaired.get(pack.pack_id, pack.fault)) for pack in fleet]


def stream(settings: Settings, store: Store, fleet: list[SimulatedPack], stage: Callable[[str], None]) -> None:
    """Fill an empty store. `stage` is told of each step as it begins, STAGES times."""
    now_s = fleet[0].present_s
    steps_s = np.linspace(now_s - STREAMED_MONTHS * YEAR_S / 12, now_s, STREAMED_STEPS + 1).tolist()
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
    forecast(steps_s[0])
    for from_s, until_s in pairwise(steps_s):
        stage(f"Streaming the last {STREAMED_MONTHS} months")
        ingest(from_s, until_s)
        forecast(until_s)
    ingestor.finish()
    ingestor.close()
    forecast(now_s)


def _send(feed: Feed, pack: SimulatedPack, from_s: float, until_s: float) -> None:
    if until_s <= pack.start_s or pack.end_s <= from_s:
        return
    if from_s <= pack.start_s or pack.end_s <= until_s:
        for record in pack.records(until_s):
            feed.cell(record)
    for cell, readings in zip(pack.cells, pack.readings(from_s, until_s), strict=True):
        feed.readings(cell.cell_id, readings)
    feed.pack_readings(pack.pack_id, pack.pack_tests(from_s, until_s))
    log = pack.log(from_s, until_s)
    columns = log.time_s, log.current_a, log.cell_voltage_v, log.temperature_c, log.soc_percent
    feed.pack(pack.pack_id, *columns, per_message=MOST_SAMPLES_PER_MESSAGE)


def accuracy(fleet: list[SimulatedPack], forecasts: Iterable[PackForecast]) -> Accuracy | None:
    """Scores the packs whose end of life is forecast to be ahead; None if there is none."""
    true_eol_s = {pack.pack_id: float(pack.eol_s().min()) for pack in fleet}
    ahead = [(pack.eol, true_eol_s[pack.pack_id]) for pack in forecasts if pack.eol.state == "ahead"]
    if not ahead:
        return None
    errors_s = [abs((eol.time_s or 0) - truth_s) for eol, truth_s in ahead]
    held = sum((eol.lower_s or math.inf) <= truth_s <= (eol.upper_s or math.inf) for eol, truth_s in ahead)
    return Accuracy(len(ahead), float(np.median(errors_s)), held)
