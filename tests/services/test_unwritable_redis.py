"""A Redis that answers but takes no writes must page someone."""

import re

import pytest

from kneecast_services.runtime.metrics import REGISTRY
from kneecast_services.status import check_everything
from tests.support.processes import ROOT
from tests.support.servers import Redis
from tests.support.site import Site, plain_samples, site_variables

RULES = (ROOT / "deploy/prometheus/rules.yml").read_text()
PAGES_AFTER_S = int(re.search(r"\(kneecast_checkpoint_age_seconds\) > (\d+)", RULES)[1])


def checkpoint_age_s():
    return REGISTRY.get_sample_value("kneecast_checkpoint_age_seconds", {"service": "ingestor"})


@pytest.mark.parametrize("cause", ["maxmemory", "read only replica"])
def test_the_checkpoint_ages_through_every_new_try_and_status_names_the_cause(kafka, tmp_path, cause):
    with Redis() as server, Redis() as primary, Site(site_variables(kafka, server.url, tmp_path / "store.db")) as site:
        fail, mend = {
            "maxmemory": (("CONFIG", "SET", "maxmemory", 1), ("CONFIG", "SET", "maxmemory", 0)),
            "read only replica": (("REPLICAOF", "127.0.0.1", primary.port), ("REPLICAOF", "NO", "ONE")),
        }[cause]
        samples = plain_samples(20)
        site.send(samples[:10])
        site.catch_up()
        server.call(*fail)
        site.send(samples[10:])
        for _ in range(3):
            site.ahead_s += PAGES_AFTER_S / 2
            site.step()
        assert [cause in error for error in site.errors] == [True] * 3
        assert checkpoint_age_s() > PAGES_AFTER_S
        [check] = [check for check in check_everything(site.settings) if check.part == "redis"]
        assert (check.ok, cause in check.detail) == (False, True)

        server.call(*mend)
        site.catch_up()
        assert checkpoint_age_s() < PAGES_AFTER_S / 2
