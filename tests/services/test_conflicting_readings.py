"""A reading that is sent again with another value is not dropped in silence."""

import json
from contextlib import closing

from kneecast_services.corrections.readings import correct
from kneecast_services.ingestor.dead_letters import DeadLetter
from kneecast_services.runtime.metrics import REGISTRY
from tests.support.site import Site, site_variables

TIME_S = 1_700_000_000


def conflicts():
    return REGISTRY.get_sample_value("kneecast_conflicting_readings_total")


def test_another_value_is_counted_and_said_but_a_repeat_is_not(kafka, redis_url, store_url):
    with Site(site_variables(kafka, redis_url, store_url)) as site:

        def send(*messages, topic=site.topics.capacity):
            with closing(site.bus.producer()) as producer:
                for message in messages:
                    producer.send(topic, b"key", json.dumps(message).encode())
                producer.flush()
            site.catch_up()

        before, of_cell, of_pack = conflicts(), {"cell_id": "a", "time_s": TIME_S}, {"pack_id": "p", "time_s": TIME_S}
        send({"cell_id": "a", "nominal_capacity_ah": 2}, topic=site.topics.cells)
        send(of_cell | {"capacity_ah": 1.9}, of_pack | {"soh_percent": 90}, of_pack | {"soh_percent": 80})
        send(of_cell | {"capacity_ah": 1.9}, of_cell | {"soh_percent": 95}, of_cell | {"capacity_ah": 1.8})
        assert site.store.history("a").readings["capacity_ah"].tolist() == [1.9]

        correct(site.store, "a", str(TIME_S), capacity_ah=1.8)
        send(of_cell | {"capacity_ah": 1.9}, of_cell | {"capacity_ah": 1.8})
        letters = [DeadLetter.read(message) for _, message in site.bus.read(site.topics.dead_letters, {})]
        assert [(letter.reason, letter.detail.partition(" is right")[0]) for letter in letters] == [
            ("bad_field", "a conflict: 90% is stored for 2023-11-14T22:13:20Z, and stays; if 80%"),
            ("bad_field", "a conflict: 1.9 Ah is stored for 2023-11-14T22:13:20Z, and stays; if 1.8 Ah"),
        ]
        assert conflicts() - before == 2
