"""What docker-compose.yml describes, run as local processes. Only hosts, ports and folders are rewritten."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import psycopg
import yaml

from tests.support import free_port, require_program, servers, wait_until
from tests.support.processes import KNEECAST, ROOT, Process, environment

DEPLOY = ROOT / "deploy"
OUR_SERVICES = ("ingestor", "trainer", "forecaster", "web")


@cache
def compose_services(**variables):
    """The services as Compose itself resolves them. This needs no Docker engine, and fails on an invalid file."""
    docker = shutil.which("docker")
    has_plugin = docker and subprocess.run([docker, "compose", "version"], capture_output=True).returncode == 0
    program = [docker, "compose"] if has_plugin else [require_program("docker-compose", ROOT / "build/compose/bin")]
    arguments = ["--env-file", "/dev/null", "--profile", "*", "config", "--format", "json"]
    done = subprocess.run(
        [*program, *arguments], cwd=ROOT, capture_output=True, text=True, env=environment(**variables)
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["services"]


def data_sources(services):
    """Grafana's provisioning file, with its variables filled in."""
    text = (DEPLOY / "grafana/provisioning/datasources/kneecast.yml").read_text()
    return re.sub(r"\$(\w+)", lambda found: services["grafana"]["environment"][found[1]], text)


def alertmanager_program():
    return shutil.which("alertmanager") or require_program("prometheus-alertmanager")


class Stack(ExitStack):
    def __init__(self, folder, webhook_url):
        super().__init__()
        self.folder, self.webhook_url = folder, webhook_url
        self.services, self.processes = compose_services(), {}
        self.ports = {(name, 9400): free_port() for name in (*OUR_SERVICES, "simulator")}
        self.ports |= {key: free_port() for key in [("web", 8000), ("prometheus", 9090), ("alertmanager", 9093)]}

    def start(self):
        programs = {"prometheus": require_program("prometheus"), "alertmanager": alertmanager_program()}
        self._start_postgres()
        self.ports["redis", 6379] = self.enter_context(servers.Redis(*self.services["redis"]["command"][1:])).port
        self.kafka = self.enter_context(servers.Kafka(self._kafka_properties))
        for name in OUR_SERVICES:
            self._run(name, KNEECAST)
        for name, program in programs.items():
            self._run(name, [program])
        for name in self.processes:
            wait_until(lambda name=name: self.is_healthy(name), f"{name} to pass its health check", every_s=0.5)
        self._run("simulator", KNEECAST, "--typical-life-days", "600")  # less data, to save time

    def url(self, service, port):
        return f"http://127.0.0.1:{self.ports[service, port]}"

    def rewrite(self, text, service=None):
        """Point other containers' addresses, and the service's own, at their ports on loopback."""
        for (host, port), local in self.ports.items():
            hosts = rf"{host}|0\.0\.0\.0|127\.0\.0\.1" if host == service else host
            text = re.sub(rf"\b({hosts}):{port}\b", f"127.0.0.1:{local}", text)
        return text

    def variables(self, service):
        found = {name: self.rewrite(value) for name, value in self.services[service].get("environment", {}).items()}
        for name, value in found.items():
            if name == "KNEECAST_CONFIG":
                [mount] = self.services[service]["volumes"]
                found[name] = value.replace(mount["target"], mount["source"])
            elif name.endswith("__HOST"):
                found[name] = "127.0.0.1"
            elif name.endswith("__PORT"):
                found[name] = str(self.ports[service, int(value)])
        return found

    def is_healthy(self, service):
        assert self.processes[service].running, self.processes[service].output()
        _, program, *arguments = (self.rewrite(word, service) for word in self.services[service]["healthcheck"]["test"])
        program = sys.executable if program == "python" else require_program(program)
        return subprocess.run([program, *arguments], capture_output=True).returncode == 0

    def prometheus(self, query):
        answer = httpx.get(f"{self.data_source('prometheus')['url']}/api/v1/query", params={"query": query}).json()
        assert answer["status"] == "success", answer
        return answer["data"]["result"]

    def data_source(self, kind):
        text = data_sources(self.services)
        return next(source for source in yaml.safe_load(self.rewrite(text))["datasources"] if source["type"] == kind)

    def grafana_sql(self, query):
        """The rows of a query, asked as Grafana's data source would ask it."""
        source = self.data_source("grafana-postgresql-datasource")
        login = f"{source['user']}:{source['secureJsonData']['password']}"
        url = f"postgresql://{login}@{source['url']}/{source['jsonData']['database']}"
        with psycopg.connect(url, row_factory=psycopg.rows.dict_row) as connection:
            return connection.execute(query).fetchall()

    def _start_postgres(self):
        server = self.enter_context(servers.Postgres())
        self.ports["postgres", 5432] = server.port
        variables = self.variables("postgres")
        database = variables["POSTGRES_USER"]  # the image's default
        (script,) = (mount["source"] for mount in self.services["postgres"]["volumes"] if mount["type"] == "bind")
        psql = [require_program("psql", Path(server.process.command[0]).parent), "-q", "-v", "ON_ERROR_STOP=1"]
        subprocess.run([*psql, "-c", f"CREATE DATABASE {database}", server.url("postgres")], check=True)
        subprocess.run([*psql, "-f", script, server.url(database)], env=environment(**variables), check=True)

    def _kafka_properties(self, server):
        local = {19092: server.port, 9092: server.secure_port, 9093: urlsplit(f"//{server.controller}").port}
        self.ports["kafka", 19092] = server.port
        properties = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): re.sub(
                r"[\w.]*:(\d+)", lambda found: f"127.0.0.1:{local[int(found[1])]}", value
            )
            for name, value in self.services["kafka"]["environment"].items()
        }
        return properties | {"log.dirs": server.folder / "data"}

    def _run(self, name, program, *more):
        home = self.folder / name
        home.mkdir()
        command = [self.rewrite(word, name) for word in self.services[name]["command"]]
        for number, mount in enumerate(self.services[name].get("volumes", [])):
            local = home / str(number)
            local.mkdir()
            for file in Path(mount["source"]).glob("*.yml") if mount["type"] == "bind" else []:
                (local / file.name).write_text(self._configuration(file.read_text()))
            command = [word.replace(f"={mount['target']}", f"={local}") for word in command]
        process = Process([*program, *command, *more], home / "log", self.variables(name), cwd=home)
        self.processes[name] = self.enter_context(process)

    def _configuration(self, text):
        """Docker's DNS is not here, so a look-up becomes its answer. The receivers' examples are switched on."""
        look_up = r"dns_sd_configs: \[\{names: \[(\w+)\], type: A, port: (\d+)\}\]"
        text = re.sub(look_up, r'static_configs: [{targets: ["\1:\2"]}]', text)
        text = text.replace("# webhook_configs", "webhook_configs").replace(
            "https://hooks.example.com", self.webhook_url
        )
        return self.rewrite(text)
