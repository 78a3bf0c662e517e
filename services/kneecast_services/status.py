"""Judges whether the servers are connected, the sources are read, and the services keep up with their work."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import NamedTuple

from kneecast.errors import BadInput, KneecastError
from kneecast_services.bus import open_bus
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.ingestor.offsets import explain_shared_group, read_into_other_stores
from kneecast_services.ingestor.reading.formats.registry import RegistryClient
from kneecast_services.ingestor.watch import judge
from kneecast_services.mqtt import Subscription
from kneecast_services.redaction import redact
from kneecast_services.settings import Input, Settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.progress import backlog
from kneecast_services.store.progress.bus import StoreBus
from kneecast_services.store.progress.summary import summarise
from kneecast_services.store.telemetry.lists import recent_strays
from kneecast_services.trainer import attempts

LATE_AFTER_S = 300
"""Work that has waited this long is not just in hand. The alert rules allow as much."""


class Check(NamedTuple):
    part: str
    ok: bool
    detail: str


def check_everything(settings: Settings) -> list[Check]:
    """A server that cannot be used is one failed check, and the others are still looked at."""
    parts: dict[str, Callable[[Settings], Iterator[Check]]] = {"store": _store, "kafka": _kafka, "redis": _redis}
    if settings.registry:
        parts["registry"] = _registry
    checks = [Check("version", True, version("kneecast"))]
    for part, check in parts.items():
        try:
            for result in check(settings) if getattr(settings, part) else [Check(part, True, "not set")]:
                checks.append(result)
        except KneecastError as error:
            checks.append(Check(part, False, redact(str(error))))
    return checks + [_broker(source) for source in settings.inputs if source.mqtt]


def _store(settings: Settings) -> Iterator[Check]:
    with open_store(settings) as store:
        summary, refits = summarise(store), attempts.latest(store)
        waiting_since = backlog.unforecast_since(store.database)
        unsent_since = backlog.unpublished_since(store.database)
        with store.database.reading() as connection:
            strays = list(recent_strays(connection).values())
        yield Check("store", True, f"{store.database.name}: {sum(c.cells for c in summary.cohorts.values()):,} cells")
        yield from _sources(settings, store)
        if settings.is_small_site:
            yield from _topics(settings, StoreBus(store.database, settings.topics.dead_letters))
    if strays:
        yield Check(
            "lists", False, str(strays[0]) + (f"; so have {len(strays) - 1:,} more packs" if strays[1:] else "")
        )
    for name, cohort in summary.cohorts.items():
        refit = refits.get(name)
        failed = refit is not None and refit.outcome == "failed"
        model = "no model"
        if cohort.model:
            created = datetime.fromtimestamp(cohort.model.created_at, UTC)
            model = f"model {cohort.model.version} of {created:%Y-%m-%d %H:%M} UTC"
        why = f"; last refit: {refit.note}" if refit and (failed or not cohort.model) else ""
        yield Check(
            f"cohort {name}",
            bool(cohort.model) and not failed,
            f"{model}; {cohort.cells:,} cells, {cohort.stale:,} stale{why}",
        )
    behind = sum(cohort.behind for cohort in summary.cohorts.values())
    # A running pipeline always has a little in hand; with no feed nothing is going to work it off.
    is_live = settings.kafka or settings.is_small_site
    late = time.time() - (waiting_since or time.time()) > LATE_AFTER_S if is_live else behind > 0
    advice = ": run a forecaster, or `kneecast forecast`" if late else ""
    yield Check("forecasts", not late, f"{behind:,} cells behind{advice}")
    if settings.kafka:
        unsent = sum(summary.unpublished.values())
        stuck = late or time.time() - (unsent_since or time.time()) > LATE_AFTER_S
        yield Check("outbox", not (stuck and unsent), f"{unsent:,} messages to publish")


def _kafka(settings: Settings) -> Iterator[Check]:
    bus, group = open_bus(settings), settings.ingest.group
    members = bus.members(group)
    yield Check("kafka", True, str(settings.kafka))
    yield Check("ingestors", members > 0, f"{members} in group {group}")
    store_id = _store_id(settings)
    if members and store_id and (foreign := read_into_other_stores(settings, bus, store_id)):
        yield Check("group", False, explain_shared_group(settings, foreign))
    yield from _topics(settings, bus)


def _topics(settings: Settings, bus: KafkaBus | StoreBus) -> Iterator[Check]:
    committed = bus.committed(settings.ingest.group)
    for topic in (source.topic for source in settings.inputs):
        ends = bus.end_offsets(topic)
        lag = sum(end - committed.get(partition, 0) for partition, end in ends.items())
        oldest_at = bus.oldest_unread_at(topic, committed)
        waited_s = time.time() - oldest_at if oldest_at else 0
        late = waited_s > LATE_AFTER_S + settings.ingest.checkpoint_interval_s
        waited = f", the oldest from {waited_s:.0f} s ago" if lag else ""
        yield Check(topic, not late, f"{len(ends)} partitions; {lag:,} messages since the last checkpoint{waited}")
    ever = 0
    with suppress(BadInput):  # the first ingestor makes the topic
        ever = sum(bus.end_offsets(settings.topics.dead_letters).values())
    yield Check("dead letters", True, f"{ever:,} so far" + (": see `kneecast dead-letters list`" if ever else ""))


def _sources(settings: Settings, store: Store) -> Iterator[Check]:
    """Kneecast's own three topics are shown only if something is wrong, since a fleet need not use them."""
    verdicts = judge(settings, store, time.time())
    for source in settings.inputs:
        part, verdict = f"source {source.name}", verdicts.get(source.name)
        if verdict and verdict.troubles:
            yield from (Check(part, False, detail) for detail in verdict.troubles.values())
        elif source.name in settings.sources and verdict and verdict.has_messages:
            yield Check(part, True, "its messages are being read")
        elif source.name in settings.sources:
            yield Check(part, source.kind != "telemetry", "no message of it has been read: check its topic")


def _registry(settings: Settings) -> Iterator[Check]:
    assert settings.registry is not None
    RegistryClient(settings.registry).check()
    yield Check("registry", True, settings.registry.url)


def _broker(source: Input) -> Check:
    """It signs in and subscribes as the reader does, but leaves the reader's session alone."""
    assert source.mqtt is not None
    try:
        Subscription(source, session=None).close()
    except KneecastError as error:
        return Check(source.reader_name, False, redact(str(error)))
    return Check(source.reader_name, True, source.mqtt.url)


def _store_id(settings: Settings) -> str | None:
    """None if the store cannot be used, which its own check reports."""
    try:
        with open_store(settings) as store:
            return StoreCheckpoints(store.database).store_id()
    except KneecastError:
        return None


def _redis(settings: Settings) -> Iterator[Check]:
    with closing(RedisCheckpoints(settings.redis or "", store_id="")) as checkpoints:
        checkpoints.check_writable()
    yield Check("redis", True, redact(settings.redis or ""))
