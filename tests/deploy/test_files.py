"""The deployment's files, checked by their own tools and against each other."""

import json
import re
import runpy
import subprocess
import tomllib

import pytest
import yaml

from kneecast_services.runtime import metrics
from tests.deploy.stack import DEPLOY, ROOT, compose_services, data_sources
from tests.support import require_program

RULES = [
    rule for group in yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"] for rule in group["rules"]
]


def run(program, *arguments):
    done = subprocess.run([require_program(program), *arguments], cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_compose_pins_images_checks_health_and_publishes_only_on_loopback():
    services = compose_services()
    assert [name for name, service in services.items() if "profiles" in service] == ["mqtt", "simulator"]
    for name, service in services.items():
        assert "build" in service or re.search(r":v?\d+\.\d+", service["image"]), name
        assert name == "simulator" or service["healthcheck"]["test"], name
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", [])), name
        mounts = service.get("volumes", [])
        assert "build" in service or any(mount["type"] == "volume" for mount in mounts), name
        for mount in mounts:
            assert mount["type"] == "volume" or (mount["read_only"] and (ROOT / mount["source"]).exists()), name


def test_grafana_follows_the_services_to_a_postgresql_of_ones_own():
    services = compose_services(STORE_ADDRESS="127.0.0.1:6000", STORE_DATABASE="fleet", STORE_SSLMODE="require")
    stores = {services[name]["environment"]["KNEECAST_STORE"] for name in ("ingestor", "trainer", "forecaster", "web")}
    assert stores == {"postgresql://kneecast:change-this-password@127.0.0.1:6000/fleet?sslmode=require"}
    source = yaml.safe_load(data_sources(services))["datasources"][1]
    assert source["url"] == "127.0.0.1:6000"
    assert source["jsonData"].items() >= {"database": "fleet", "sslmode": "require"}.items()


def test_the_image_gets_what_the_package_is_built_from_and_does_not_run_as_root():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    copied = {path for line in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M) for path in line.split()}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {path.split("/")[0] for path in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]}
    assert copied >= {
        "pyproject.toml",
        project["project"]["readme"],
        *project["project"].get("license-files", []),
        *packages,
    }
    assert copied == set(re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M))
    assert all((ROOT / path).exists() for path in copied)
    assert int(re.findall(r"^USER (.*)", dockerfile, re.M)[-1]) > 0


def test_prometheus_accepts_its_configuration_and_the_rules_pass_their_tests():
    assert f"{len(RULES)} rules found" in run("promtool", "check", "config", "prometheus/prometheus.yml")
    assert "SUCCESS" in run("promtool", "test", "rules", "prometheus/rules.test.yml")


def test_every_alert_is_seen_to_fire_and_has_a_runbook_entry():
    tests = yaml.safe_load((DEPLOY / "prometheus/rules.test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case["exp_alerts"]}
    runbook = (ROOT / "docs/operating.md").read_text().partition("### Runbook")[2]
    explained = set(re.findall(r"\w+", " ".join(re.findall(r"^\| (`[^|]+)", runbook, re.M))))
    assert {rule["alert"] for rule in RULES} == fired == explained


def test_rules_use_only_metrics_that_exist():
    offered = {family.name + "_total" * (family.type == "counter") for family in metrics.REGISTRY.collect()}
    assert {name for rule in RULES for name in re.findall(r"kneecast_\w+", rule["expr"])} <= offered


@pytest.mark.parametrize(("alert", "receiver"), [("PackNeedsWorkshop", "tickets"), ("IngestionStalled", "pages")])
def test_knees_are_tickets_and_stalls_are_pages(alert, receiver):
    (severity,) = (rule["labels"]["severity"] for rule in RULES if rule["alert"] == alert)
    routes = ["config", "routes", "test", "--config.file=alertmanager/alertmanager.yml"]
    assert run("amtool", *routes, f"alertname={alert}", f"severity={severity}").strip() == receiver


def test_dashboards_are_current_and_paste_no_raw_text_into_queries():
    built = runpy.run_path(DEPLOY / "grafana/build_dashboards.py")["files"]()
    assert built == {path.name: path.read_text() for path in (DEPLOY / "grafana/dashboards").iterdir()}
    sources = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/kneecast.yml").read_text())["datasources"]
    for target in (
        target for text in built.values() for panel in json.loads(text)["panels"] for target in panel["targets"]
    ):
        assert target["datasource"] in [{"type": source["type"], "uid": source["uid"]} for source in sources]
        assert "$" not in re.sub(r"'\$\{\w+:percentencode\}'", "", target.get("rawSql", ""))
