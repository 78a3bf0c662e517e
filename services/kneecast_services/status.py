"""Judges whether the store, Kafka and Redis are connected, and whether the services keep up with their work."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import NamedTuple

from kneecast.errors import BadInput, KneecastError
from kneecast_services.bus import open_bus
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.feed import Feed
from kneecast_services.ingestor.offsets import explain_shared_group, read_into_other_stores
from kneecast_services.redaction import redact
from kneecast_services.settings import Settings
from kneecast_services.store import backlog, open_store
from kneecast_services.store.lists import recent_strays
from kneecast_services.store.summary import summarise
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
    checks: list[Check] = []
    for part, check in parts.items():
        try:
            for result in check(settings) if getattr(settings, part) else [Check(part, True, "not set")]:
                checks.append(result)
        except KneecastError as error:
            checks.append(Check(part, False, redact(str(error))))
    return checks


def _store(settings: Settings) -> Iterator[Check]:
    with open_store(settings) as store:
        summary, refits = summarise(store), attempts.latest(store)
        waiting_since = backlog.unforecast_since(store.database)
        unsent_since = backlog.unpublished_since(store.database)
        with store.database.reading() as connection:
            strays = list(recent_strays(connection).values())
        yield Check("store", True, f"{store.database.name}: {sum(c.cells for c in summary.cohorts.values()):,} cells")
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
    # A running pipeline always has a little in hand; without Kafka nothing is going to work it off.
    late = time.time() - (waiting_since or time.time()) > LATE_AFTER_S if settings.kafka else behind > 0
    advice = ": run a forecaster, or `kneecast forecast`" if late else ""
    yield Check("forecasts", not late, f"{behind:,} cells behind{advice}")
    if settings.kafka:
        unsent = sum(summary.unpublished.values())
        stuck = late or time.time() - (unsent_since or time.time()) > LATE_AFTER_S
        yield Check("outbox", not (stuck and unsent), f"{unsent:,} messages to publish")


def _kafka(settings: Settings) -> Iterator[Check]:
    bus, group = open_bus(settings), settings.ingest.group
    members, committed = bus.members(group), bus.committed(group)
    yield Check("kafka", True, str(settings.kafka))
    yield Check("ingestors", members > 0, f"{members} in group {group}")
    store_id = _store_id(settings)
    if members and store_id and (foreign := read_into_other_stores(settings, bus, store_id)):
        yield Check("group", False, explain_shared_group(settings, foreign))
    for topic in Feed.topics(settings):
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
