"""Prints what a store holds of each cell, as JSON. It must run under the second release and every later one."""

import json
import sys

from kneecast_services.store import open_store

RECORD = {"cohort", "pack_id", "nominal_capacity_ah", "retired_at_s"}


def holdings(location):
    with open_store(location) as store:
        return {
            history.cell.cell_id: {
                "record": history.cell.model_dump(include=RECORD),
                "start_s": history.start_s,
                "spans": sum(type(window).__name__ == "Span" for window in history.windows),
                "covered_s": round(sum(window.covered_s for window in history.windows), 3),
                "charged_ah": round(sum(window.charged_ah for window in history.windows), 3),
                "discharged_ah": round(sum(window.discharged_ah for window in history.windows), 3),
                "readings": sorted([time_s, round(ah, 6)] for time_s, ah, _ in history.readings.tolist()),
            }
            for history in store.histories()
        }


if __name__ == "__main__":
    print(json.dumps(holdings(sys.argv[1])))
