"""A leak travels from the stream to the topic, the API, the pages and `packs`, and roll-ups do not change it."""

import json

import numpy as np
from fastapi.testclient import TestClient

from kneecast.telemetry.trace import read_trace
from kneecast_services.cli.app import main
from kneecast_services.forecaster import Forecaster
from kneecast_services.web.app import create_app
from tests.support.pipeline import Pipeline
from tests.support.series_packs import DAY_S, NOMINAL_AH, START_S, pack_forecast, series_pack

DAYS = 24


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
        with TestClient(create_app(pipeline.store, pipeline.settings), base_url="http://localhost") as client:
            from_the_api, page = client.get("/api/packs/p").text, client.get("/pack", params={"id": "p"}).text

    published = json.loads(message.value)
    [finding], [expected] = published["findings"], pack_forecast(cells).findings
    assert (finding["kind"], finding["cell_id"]) == ("self_discharge", "p-03")
    assert abs(finding["size"] - expected.size) <= 2
    assert published["recoverable_share"] > 0.03
    assert published["recoverable_kwh"] > 0.06
    assert finding["evidence"] in from_the_api
    assert finding["evidence"] in page

    main(["packs", "--json", "--store", str(tmp_path / "store.db")])
    assert json.loads(capsys.readouterr().out)["findings"] == [finding]
    main(["packs", "--store", str(tmp_path / "store.db")])
    shown = " ".join(capsys.readouterr().out.split())
    assert finding["evidence"] in shown
    assert "rebalancing would bring back" in shown
