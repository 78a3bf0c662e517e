"""Ingestion of the same packs as Kneecast's own JSON, as JSON that needs a mapping, and as Avro through a registry."""

import json
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import fastavro
import msgspec
import numpy as np

from benchmarks.rig import CELLS_PER_PACK, START_S, Rig, per_cpu_s, timed_ingestor
from kneecast_services.settings import Mapping, Registry
from tests.support.deployment import Deployment
from tests.support.feeds import avro_bytes, avro_record, framed
from tests.support.servers import Apicurio

PACKS, ROUNDS, WARM_UP_ROUNDS, TURNS = 200, 500, 16, 10
SPACING_S, PROBES = 10, 8
DOUBLES = {"type": "array", "items": "double"}
SCHEMA = avro_record(
    "Pack",
    vin="string",
    ts={"type": "long", "logicalType": "timestamp-millis"},
    amps="double",
    soc=["null", "double"],
    cells=DOUBLES,
    probes=DOUBLES,
)
MAPPINGS: dict[str, dict[str, Any]] = {
    "own": {},
    "mapped": {"id_from_key": True, "time": "ts", "time_unit": "ms", "current": "bms.ma", "current_unit": "mA"}
    | {"discharge_positive": True, "cell_voltages": "bms.mv", "voltage_unit": "mV"}
    | {"temperature": "bms.probes", "soc": "bms.soc"},
    "avro": {"format": "registry", "pack_id": "vin", "time": "ts", "current": "amps", "cell_voltages": "cells"}
    | {"temperature": "probes", "soc": "soc"},
}
Encode = Callable[[str, int, int, list[int], list[float]], bytes]
"""From a pack's id, the time, the milliamperes, the cells' millivolts and the temperatures."""


def _encoders(schema_id: int) -> dict[str, Encode]:
    schema = fastavro.parse_schema(SCHEMA)

    def own(pack_id: str, time_s: int, ma: int, mv: list[int], probes: list[float]) -> bytes:
        measured = {"current_a": ma / 1000, "cell_voltages_v": [each / 1000 for each in mv], "temperature_c": probes}
        return msgspec.json.encode({"pack_id": pack_id, "time_s": time_s, "soc_percent": 50.5} | measured)

    def mapped(_: str, time_s: int, ma: int, mv: list[int], probes: list[float]) -> bytes:
        return msgspec.json.encode({"ts": 1000 * time_s, "bms": {"ma": -ma, "mv": mv, "probes": probes, "soc": 50.5}})

    def avro(pack_id: str, time_s: int, ma: int, mv: list[int], probes: list[float]) -> bytes:
        measured = {"amps": ma / 1000, "soc": 50.5, "cells": [each / 1000 for each in mv], "probes": probes}
        return framed(schema_id, avro_bytes(schema, {"vin": pack_id, "ts": 1000 * time_s} | measured))

    return {"own": own, "mapped": mapped, "avro": avro}


def _send(deployment: Deployment, encode: Encode, rounds: range) -> None:
    """Two-hour cycles with noise. A round is the same in every form."""
    with closing(deployment.bus.producer()) as producer:
        for number in rounds:
            random, time_s = np.random.default_rng(number), START_S + number * SPACING_S
            phase = (time_s / 7200 + np.arange(PACKS) * 0.618) % 1
            swing = (1 - np.abs(2 * phase - 1))[:, None]
            ma = random.normal(np.where(phase < 0.5, 2200, -2200), 30).astype(int).tolist()
            mv = random.normal(3000 + 1200 * swing, 4, (PACKS, CELLS_PER_PACK)).astype(int).tolist()
            probes = random.normal(25 + 8 * swing, 0.5, (PACKS, PROBES)).round(1).tolist()
            for pack, values in enumerate(zip(ma, mv, probes, strict=True)):
                pack_id = f"pack-{pack:06}"
                producer.send(deployment.topics.telemetry, pack_id.encode(), encode(pack_id, time_s, *values))
        producer.flush()


def measure() -> dict[str, float]:
    """The forms take short turns. Starting up and meeting every cell are not timed, and the final commit is."""
    per_round = PACKS * CELLS_PER_PACK
    with Rig() as rig, Apicurio() as registry, ExitStack() as stack:
        encoders = _encoders(registry.register("packs", "AVRO", json.dumps(SCHEMA)))
        deployments, ingestors = {}, {}
        for form, mapping in MAPPINGS.items():
            deployments[form] = deployment = stack.enter_context(rig.deployment())
            own = {"mapping": Mapping(**mapping), "registry": Registry(url=registry.url)}
            ingestors[form] = stack.enter_context(timed_ingestor(deployment.settings.model_copy(update=own)))
            for rounds in (range(WARM_UP_ROUNDS // 2), range(WARM_UP_ROUNDS // 2, WARM_UP_ROUNDS)):
                _send(deployment, encoders[form], rounds)
                ingestors[form].consume(rounds.stop * per_round, checkpoint=True)
            _send(deployment, encoders[form], range(WARM_UP_ROUNDS, WARM_UP_ROUNDS + ROUNDS))
        started = {form: ingestor.used() for form, ingestor in ingestors.items()}
        for turn in range(1, TURNS + 1):
            for ingestor in ingestors.values():
                ingestor.consume((WARM_UP_ROUNDS + ROUNDS * turn // TURNS) * per_round, checkpoint=turn == TURNS)
        rates = {form: per_cpu_s("samples", started[form], each.used()) for form, each in ingestors.items()}

        for ingestor in ingestors.values():
            ingestor.close_windows()
        first, *others = (each.store.history("pack-000007-96").windows for each in deployments.values())
        assert first, "nothing was stored"
        assert all(list(other) == list(first) for other in others), "the forms gave different windows"
    ratios = {f"ingest_{form}_pack_vs_own": rate / rates["own"] for form, rate in rates.items() if form != "own"}
    return ratios | {f"ingest_{form}_pack_samples_per_cpu_s": rate for form, rate in rates.items()}
