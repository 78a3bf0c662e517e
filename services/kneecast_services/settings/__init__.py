"""Settings: flags first, then KNEECAST_* variables, then kneecast.toml."""

import difflib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from kneecast.errors import BadInput, explain
from kneecast.settings import CohortSettings
from kneecast_services import redaction
from kneecast_services.settings.retention import Retention
from kneecast_services.settings.section import Seconds, Section
from kneecast_services.settings.telemetry import Ingest, Mapping

__all__ = ["Ingest", "Mapping", "Retention", "Settings", "Topics", "load_settings", "suggestion"]

TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


class Topics(Section):
    telemetry: TopicName = "kneecast.telemetry"
    capacity: TopicName = "kneecast.capacity"
    cells: TopicName = "kneecast.cells"
    forecasts: TopicName = "kneecast.forecasts"
    packs: TopicName = "kneecast.packs"
    alerts: TopicName = "kneecast.alerts"
    dead_letters: TopicName = "kneecast.dead-letters"
    partitions: int = Field(default=6, ge=1)
    replication_factor: int = -1
    """-1 takes the broker's default."""

    def is_compacted(self, topic: str) -> bool:
        return topic in (self.cells, self.forecasts, self.packs)


class Web(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    token: SecretStr | None = None


class Monitoring(Section):
    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=0, le=65535)
    """By default each service has its own: see `metrics.DEFAULT_PORTS`. 0 takes any free port."""
    cells_at_risk: int = Field(default=50, ge=0, le=1000)
    pack_tickets: int = Field(default=1000, ge=0, le=10_000)
    refresh_s: Seconds = 15


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        frozen=True, extra="forbid", env_prefix="KNEECAST_", env_nested_delimiter="__", env_ignore_empty=True
    )

    store: str = Field(default="kneecast.db", repr=False)
    kafka: str | None = None
    kafka_options: dict[str, Any] = Field(default_factory=dict, repr=False)
    redis: str | None = Field(default=None, repr=False)
    transaction_timeout_s: Seconds = 120
    train_interval_s: Seconds | None = None
    """By default a day, or the model's step if that is longer: each new model rereads every cell's history."""
    forecast_batch: int = Field(default=200, ge=1, le=5000)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    topics: Topics = Topics()
    ingest: Ingest = Ingest()
    mapping: Mapping = Mapping()
    web: Web = Web()
    monitoring: Monitoring = Monitoring()
    retention: Retention = Retention()
    cohort: CohortSettings = CohortSettings()
    cohorts: dict[str, CohortSettings] = Field(default_factory=dict)

    def for_cohort(self, name: str) -> CohortSettings:
        """The `cohort` section, with whatever `cohorts.NAME` sets on top of it."""
        own = self.cohorts.get(name)
        return self.cohort.model_copy(update=own.model_dump(exclude_unset=True)) if own else self.cohort


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Gather the settings. A flag that is None was not given; a section's flags come as a dict.

    Raises BadInput, with the nearest known name if a key is unknown.
    """
    try:
        values = _overlay(_overlay(_read_file(config), EnvSettingsSource(Settings)()), flags)
        _check_keys(values, Settings)
        settings = Settings(**values)
    except ValidationError as error:
        raise BadInput(f"a setting is wrong: {explain(error)}") from None
    except SettingsError as error:
        raise BadInput(f"a KNEECAST_ variable that holds a whole section must be JSON: {error}") from None
    redaction.remember_url(settings.store)
    redaction.remember_url(settings.redis or "")
    redaction.remember(settings.web.token.get_secret_value() if settings.web.token else "")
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
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise BadInput(f"cannot read the settings in {path}: {error.strerror}") from None
    except ValueError as error:
        raise BadInput(f"{path} is not TOML in UTF-8: {error}") from None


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
        if key == "cohorts" and isinstance(value, dict):
            for name, own in value.items():
                _check_keys(own if isinstance(own, dict) else {}, CohortSettings, f"cohorts.{name}.")
        elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, BaseModel):
            _check_keys(value, kind, f"{prefix}{key}.")


def suggestion(name: str, known: list[str]) -> str:
    """The end of a message about an unknown name."""
    nearest = difflib.get_close_matches(name, known, 1)
    return f"; did you mean {nearest[0]}?" if nearest else ""
