"""Settings: flags first, then KNEECAST_* variables, then kneecast.toml."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from kneecast.errors import BadInput, explain
from kneecast.settings import CohortSettings
from kneecast_services import redaction
from kneecast_services.settings.retention import Retention
from kneecast_services.settings.section import Seconds, Section, with_dotted_keys
from kneecast_services.settings.sources import TOPIC_NAME, Input, Mqtt, Registry, Source, SourceName
from kneecast_services.settings.telemetry import Ingest, Mapping

__all__ = [
    "Ingest",
    "Input",
    "Mapping",
    "Mqtt",
    "Registry",
    "Retention",
    "Settings",
    "Topics",
    "load_settings",
    "suggestion",
]

TopicName = Annotated[str, Field(pattern=TOPIC_NAME)]


class Topics(Section):
    telemetry: TopicName = "kneecast.telemetry"
    capacity: TopicName = "kneecast.capacity"
    cells: TopicName = "kneecast.cells"
    forecasts: TopicName = "kneecast.forecasts"
    packs: TopicName = "kneecast.packs"
    alerts: TopicName = "kneecast.alerts"
    dead_letters: TopicName = "kneecast.dead-letters"
    """The topics' names."""
    mqtt: TopicName = "kneecast.mqtt"
    """Each MQTT source is copied into the topic that has this name, a dot and the source's name."""
    partitions: int = Field(default=6, ge=1)
    replication_factor: int = -1
    """For topics that must be created. -1 takes the broker's default."""

    def is_compacted(self, topic: str) -> bool:
        return topic in (self.cells, self.forecasts, self.packs)


class Web(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    token: SecretStr | None = None
    """Where the page listens. Any host but loopback needs a token."""


class Monitoring(Section):
    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=0, le=65535)
    """Where `/metrics`, `/healthz` and `/readyz` listen. By default each service has a port of its own; 0 takes any."""
    cells_at_risk: int = Field(default=50, ge=0, le=1000)
    """The most lone cells that get a ticket, and the most cells that any other series names."""
    pack_tickets: int = Field(default=1000, ge=0, le=10_000)
    """The most packs that get a ticket."""
    refresh_s: Seconds = 15
    """The wait between updates of the whole fleet's metrics."""


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        frozen=True, extra="forbid", env_prefix="KNEECAST_", env_nested_delimiter="__", env_ignore_empty=True
    )

    store: str = Field(default="kneecast.db", repr=False)
    """A SQLite file, or a `postgresql://` URL."""
    kafka: str | None = None
    """Brokers as `host:port`, separated by commas. Without it the forecaster publishes nothing."""
    kafka_options: dict[str, Any] = Field(default_factory=dict, repr=False)
    """Any client option of kafka-python but `enable_auto_commit` and `auto_offset_reset`."""
    redis: str | None = Field(default=None, repr=False)
    """The URL of Redis 7 or later, not a cluster, such as `rediss://host:6380/0?ssl_ca_certs=ca.pem`. Without it,
    checkpoints go to the store."""
    transaction_timeout_s: Seconds = 120
    """After this long, PostgreSQL frees a frozen worker's locks. After twice as long, a worker gives up a silent
    connection; imports and migrations wait without limit."""
    train_interval_s: Seconds | None = None
    """The wait between a cohort's refits, if its data has changed. By default a day, or the model's step if that is
    longer. A new cohort's waits start at 30 s and double."""
    forecast_batch: int = Field(default=200, ge=1, le=5000)
    """About how many cells a forecaster works on at once."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """Logs are JSON lines on standard error."""
    topics: Topics = Topics()
    ingest: Ingest = Ingest()
    mapping: Mapping = Mapping()
    sources: dict[SourceName, Source] = Field(default_factory=dict)
    registry: Registry | None = None
    web: Web = Web()
    monitoring: Monitoring = Monitoring()
    retention: Retention = Retention()
    cohort: CohortSettings = CohortSettings()
    cohorts: dict[str, CohortSettings] = Field(default_factory=dict)

    @classmethod
    def settings_customise_sources(cls, settings_cls: Any, init_settings: Any, *_: Any, **__: Any) -> tuple[Any, ...]:
        """`load_settings` reads the variables, since only it can match their names with those in the file."""
        return (init_settings,)

    @field_validator("kafka_options")
    @classmethod
    def _by_javas_names(cls, options: dict[str, Any]) -> dict[str, Any]:
        return with_dotted_keys(options)

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        taken = {topic: f"topics.{name}" for name, topic in self.topics if isinstance(topic, str)}
        for name, source in self.sources.items():
            if name in ("telemetry", "capacity", "cells"):
                raise ValueError(f"sources.{name}: that name is taken by topics.{name}")
            if (other := taken.setdefault(self._topic_of(name), f"sources.{name}")) != f"sources.{name}":
                raise ValueError(f"sources.{name} needs a topic of its own, but has that of {other}")
            if source.kind == "telemetry" and (source.fields or source.fixed):
                raise ValueError(f'sources.{name}: fields and fixed are for the kinds "capacity" and "cells"')
        if not self.registry and any(each.format == "registry" for each in (self.mapping, *self.sources.values())):
            raise ValueError('the format "registry" needs registry.url')
        return self

    @property
    def is_small_site(self) -> bool:
        """Whether MQTT is read without Kafka. The store then holds the messages, and the checkpoints too."""
        return not self.kafka and any(source.mqtt for source in self.sources.values())

    @property
    def checkpoint_redis(self) -> str | None:
        """The address of the Redis that holds checkpoints, or None if the store alone does."""
        return None if self.is_small_site else self.redis

    @property
    def inputs(self) -> list[Input]:
        """Every topic that the ingestors read."""
        inputs = [
            Input("cells", "cells", self.topics.cells, Mapping()),
            Input("capacity", "capacity", self.topics.capacity, Mapping()),
            Input("telemetry", "telemetry", self.topics.telemetry, self.mapping),
            *(
                Input(name, source.kind, self._topic_of(name), source, source.mqtt, source.filters)
                for name, source in self.sources.items()
            ),
        ]
        return [each for each in inputs if each.mqtt or not self.is_small_site]

    def input_named(self, name: str) -> Input:
        """By its own name or by its topic's. Raises BadInput if there is none."""
        for each in self.inputs:
            if name in (each.name, each.topic):
                return each
        raise BadInput(f"the ingestors do not read {name}: name {', '.join(each.name for each in self.inputs)}")

    def _topic_of(self, name: str) -> str:
        source = self.sources[name]
        return f"{self.topics.mqtt}.{name}" if source.mqtt else source.filters[0]

    def for_cohort(self, name: str) -> CohortSettings:
        """The `cohort` section, with whatever `cohorts.NAME` sets on top of it. A variable's NAME matches loosely."""
        own = self.cohorts.get(name) or self.cohorts.get(_as_in_variable(name))
        return self.cohort.model_copy(update=own.model_dump(exclude_unset=True)) if own else self.cohort

    def cohorts_besides(self, names: Collection[str]) -> list[str]:
        """The sections of `cohorts` that apply to none of these."""
        return sorted(self.cohorts.keys() - {*names, *map(_as_in_variable, names)})


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Gather the settings. A flag that is None was not given; a section's flags come as a dict.

    Raises BadInput, with the nearest known name if a key is unknown.
    """
    try:
        in_file = _read_file(config)
        values = _overlay(_overlay(in_file, _read_variables(in_file)), flags)
        _check_keys(values, Settings)
        settings = Settings(**values)
    except ValidationError as error:
        raise BadInput(f"a setting is wrong: {explain(error)}") from None
    except SettingsError as error:
        raise BadInput(f"a KNEECAST_ variable that holds a whole section must be JSON: {error}") from None
    redaction.remember_url(settings.store)
    redaction.remember_url(settings.redis or "")
    for section in (settings.web, settings.registry, *(source.mqtt for source in settings.sources.values())):
        for _, value in section or ():
            if isinstance(value, SecretStr):
                redaction.remember(value.get_secret_value())
    for name, value in settings.kafka_options.items():
        if "password" in name or "secret" in name:
            redaction.remember(str(value))
    return settings


def _read_file(path: Path | None) -> dict[str, Any]:
    named = path or os.environ.get("KNEECAST_CONFIG")
    path = Path(named or "kneecast.toml")
    if not named and not path.exists():
        return {}
    try:
        return _with_files_in(path.parent, tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise BadInput(f"cannot read the settings in {path}: {error.strerror}") from None
    except ValueError as error:
        raise BadInput(f"{path} is not TOML in UTF-8: {error}") from None


def _with_files_in(folder: Path, table: dict[str, Any]) -> dict[str, Any]:
    """The table, in which the files that settings name count from this folder."""
    found = dict(table)
    for key, value in table.items():
        if isinstance(value, dict) and key != "kafka_options":
            found[key] = _with_files_in(folder, value)
        elif key.endswith("_file") and isinstance(value, str):
            found[key] = str(folder / value)
    return found


def _read_variables(in_file: dict[str, Any]) -> dict[str, Any]:
    """A variable's name has lost its case, and holds no space or dash. So it is matched with the names in the file."""
    values = EnvSettingsSource(Settings)()
    for section in ("cohorts", "sources"):
        named, known = values.get(section), in_file.get(section)
        if isinstance(named, dict) and isinstance(known, dict):
            matched = {name: _as_in_variable(name) for name in known if _as_in_variable(name) in named}
            others = {name: own for name, own in named.items() if name not in matched.values()}
            values[section] = others | {name: named[loose] for name, loose in matched.items()}
    return values


def _as_in_variable(name: str) -> str:
    """
    >>> _as_in_variable("LFP 280")
    'lfp_280'
    """
    return re.sub(r"[\W_]+", "_", name).lower()


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        if isinstance(value, dict):
            below = merged.get(key)
            merged[key] = _overlay(below if isinstance(below, dict) else {}, value)
        elif value is not None:
            merged[key] = str(value) if isinstance(value, Path) else value
    return merged


def _check_keys(values: dict[str, Any], section: type[BaseModel], prefix: str = "") -> None:
    for key, value in values.items():
        if key not in section.model_fields:
            raise BadInput(f"unknown setting {prefix}{key}{suggestion(key, list(section.model_fields))}")
        kind = section.model_fields[key].annotation
        inner = [each for each in (kind, *get_args(kind)) if isinstance(each, type) and issubclass(each, BaseModel)]
        if key in ("cohorts", "sources") and isinstance(value, dict):
            for name, own in value.items():
                _check_keys(own if isinstance(own, dict) else {}, inner[0], f"{key}.{name}.")
        elif isinstance(value, dict) and inner:
            _check_keys(value, inner[0], f"{prefix}{key}.")


def suggestion(name: str, known: list[str]) -> str:
    """The end of a message about an unknown name."""
    nearest = difflib.get_close_matches(name, known, 1)
    return f"; did you mean {nearest[0]}?" if nearest else ""
