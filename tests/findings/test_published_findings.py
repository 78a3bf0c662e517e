"""A leak travels from the stream to the topic, the API, the pages and `packs`, and roll-ups do not change it."""

import asyncio
import json

import httpx
import numpy as np
import pytest

from kneecast.telemetry.trace import read_trace
from kneecast_services.cli.app import main
from kneecast_services.forecaster import Forecaster
from kneecast_services.web.app import create_app
from tests.support.pipeline import Pipeline
from tests.support.series_packs import DAY_S, NOMINAL_AH, START_S, pack_forecast, series_pack

DAYS = 24


async def visit(pipeline, *paths):
    transport = httpx.ASGITransport(create_app(pipeline.store, pipeline.settings))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        return [(await client.get(path)).raise_for_status().text for path in paths]


def test_a_leak_is_published_everywhere(tmp_path, capsys):
    cells = series_pack(DAYS, 6, leak={3: 0.006})
    trace = read_trace(cells[0].log)
    with Pipeline(tmp_path) as pipeline:
        pipeline.now = START_S + DAYS * DAY_S
        pipeline.send({"pack_id": "p", "nominal_capacity_ah": NOMINAL_AH}, "cells")
        forecaster = Forecaster(pipeline.settings, pipeline.store, pipeline.bus)
        for rows in np.array_split(np.arange(len(trace)), 4):
            columns = {"time_s": trace.start_s, "current_a": trace.current_a, "soc_percent": trace.soc_percent}
            columns["cell_voltages_v"] = trace.voltage_v[:, None] + trace.deviation_v
            pipeline.send({"pack_id": "p"} | {name: values[rows].tolist() for name, values in columns.items()})
            pipeline.run()
            while forecaster.step():
                pass
        *_, (_, message) = pipeline.bus.read(pipeline.settings.topics.packs, {})
        from_the_api, page = asyncio.run(visit(pipeline, "/api/v1/packs/p", "/pack?id=p"))

    published = json.loads(message.value)
    [finding], [expected] = published["findings"], pack_forecast(cells).findings
    assert (finding["kind"], finding["cell_id"]) == ("self_discharge", "p-03")
    assert abs(finding["size"] - expected.size) <= 2
    assert published["recoverable_share"] > 0.03
    assert published["recoverable_kwh"] > 0.06
    assert finding["evidence"] in from_the_api
    assert finding["evidence"] in page

    def packs(*options):
        with pytest.raises(SystemExit, match="0"):
            main(["packs", *options, "--store", str(tmp_path / "store.db")])
        return capsys.readouterr().out

    assert json.loads(packs("--json"))["findings"] == [finding]
    shown = " ".join(packs().split())
    assert finding["evidence"] in shown
    assert "rebalancing would bring back" in shown
