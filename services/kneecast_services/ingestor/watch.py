"""Keeps watch on what each partition's messages give, so that a source that is read wrongly does not stay unnoticed.

Each worker stores a report for each of its partitions. Taken together, they show a source whose messages match
nothing, and a pack whose samples are spread over partitions.
"""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.telemetry.ragged import changes
from kneecast_services.bus import Partition
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.batches import EXTREME_CELLS, Decoded
from kneecast_services.settings import Input, Mapping, Settings
from kneecast_services.store import Store
from kneecast_services.store.progress.partitions import read_reports
from kneecast_services.store.telemetry.sources import pack_of_log

REPORT_VERSION = 1
_MOST_WATCHED = 1000
"""Of one partition's cells and packs. A producer that spreads one pack spreads them all."""
_REMEMBERED_S = 3600
_JOINED_WITHIN_S = 600
"""Signals that have given no sample by then never will."""
_VOLTAGES = {"voltage", "cell_voltages", *EXTREME_CELLS}

KEYED_BY_SIGNAL = (
    "each signal is keyed by its own name, which spreads a pack over the topic's partitions: give it only one"
)

Trouble = Literal["unmatched", "spread", "waiting"]


class Heard(msgspec.Struct, array_like=True, gc=False):
    """The first and last time of one sender's samples on a partition, and when the last came by the wall clock."""

    first_s: float
    last_s: float
    at: float


class Report(msgspec.Struct):
    of: tuple[int, int]
    """The report's version, and a checksum of its topic's id and of the mapping. A change starts a new report."""
    has_given: bool = False
    """Whether any message has given a sample, a reading or a record."""
    barren: int = 0
    """The messages since the last that did."""
    barren_from: float = 0
    barren_to: float = 0
    quantities: set[str] = set()
    """The signals that those messages held."""
    last_cause: str = ""
    keyed_by_signal_at: float = 0
    waiting_for: str = ""
    senders: dict[str, Heard] = {}


class Verdict(NamedTuple):
    """Of one source."""

    troubles: dict[Trouble, str]
    spread_ids: set[str]
    has_messages: bool


class Watch:
    """The report of one partition, while it is being added to."""

    def __init__(self, source: Input, topic_id: str, stored: bytes | None) -> None:
        of = REPORT_VERSION, zlib.crc32(f"{topic_id} {_checksum(source.mapping)}".encode())
        earlier, self._stored = _decoded(stored), stored
        self.report = earlier if earlier and earlier.of == of else Report(of)
        self.report.waiting_for = ""
        self.spread_ids: set[str] = set()
        self._of_signals = source.mapping.has_signals_apart

    def note_messages(self, count: int, now: float, *, gave: bool, cause: str) -> None:
        report = self.report
        if gave:
            report.has_given, report.barren, report.quantities, report.last_cause = True, 0, set(), ""
        else:
            report.barren_from = report.barren_from if report.barren else now
            report.barren, report.barren_to, report.last_cause = report.barren + count, now, _printable(cause)

    def note_decoded(self, count: int, decoded: Decoded, passed_over: str, now: float) -> None:
        problems = [problem for own in decoded.problems.values() for problem in own]
        if any(problem.detail == KEYED_BY_SIGNAL for problem in problems):
            self.report.keyed_by_signal_at = now
        gave = any(len(batch.samples) for batch in decoded.batches)
        self.note_messages(count, now, gave=gave, cause=cause_of(problems, passed_over))

    def screen_signals(self, decoded: Decoded, now: float) -> None:
        """Note the signals, and refuse those of spread packs: each partition would hold values that have changed."""
        for each in decoded.observations:
            self.report.quantities.add(each.signal[0])
            self._note(each.owner_id, each.time_s, each.time_s, now)
        if self.spread_ids:
            refused = {each.message: each.owner_id for each in decoded.observations if each.owner_id in self.spread_ids}
            for message, owner_id in refused.items():
                decoded.problems[message].append(Unusable("spread", explain_spread(owner_id)))
            decoded.observations = [each for each in decoded.observations if each.owner_id not in self.spread_ids]

    def note_samples(self, log_ids: Sequence[str], log_index: Ints, time_s: Floats, now: float) -> None:
        if self._of_signals:
            return
        opens = changes(log_index)
        ends = np.flatnonzero(opens | np.roll(opens, -1))  # of a sender's samples in a row, the first and last will do
        log_index, time_s = log_index[ends], time_s[ends]
        first_s, last_s = np.full(len(log_ids), np.inf), np.full(len(log_ids), -np.inf)
        np.minimum.at(first_s, log_index, time_s)
        np.maximum.at(last_s, log_index, time_s)
        senders = self.report.senders
        for number, log_id in enumerate(log_ids):
            if log_id in senders or len(senders) < _MOST_WATCHED:
                self._note(log_id, float(first_s[number]), float(last_s[number]), now)

    def forget(self, sender_ids: Collection[str]) -> None:
        self.report.senders = {name: heard for name, heard in self.report.senders.items() if name not in sender_ids}

    def changed(self, now: float) -> bytes | None:
        """The report to store, unless it is as it was."""
        senders = self.report.senders
        self.report.senders = {name: heard for name, heard in senders.items() if now - heard.at < _REMEMBERED_S}
        before, self._stored = self._stored, msgspec.msgpack.encode(self.report, order="deterministic")
        return None if before == self._stored else self._stored

    def _note(self, sender: str, first_s: float, last_s: float, now: float) -> None:
        senders = self.report.senders
        if heard := senders.get(sender):
            heard.first_s, heard.last_s, heard.at = min(heard.first_s, first_s), max(heard.last_s, last_s), now
        elif len(senders) < _MOST_WATCHED and sender.lstrip("\t").isprintable() and 0 <= first_s <= last_s < np.inf:
            senders[sender[:200]] = Heard(first_s, last_s, now)


def cause_of(problems: Sequence[Unusable], passed_over: str) -> str:
    """Why messages gave nothing, as far as is known."""
    if problems:
        return f"one was rejected: {problems[0].detail}"
    return f"one that was passed over has {passed_over}" if passed_over else ""


def explain_spread(whose: str) -> str:
    return f"the messages of {whose} are spread over partitions: key them by their id, or give the topic only one"


def judge(settings: Settings, store: Store, now: float) -> dict[str, Verdict]:
    """The verdict on each source that an ingestor has reported on, by its name."""
    by_topic: defaultdict[str, dict[Partition, Report]] = defaultdict(dict)
    with store.database.reading() as connection:
        for partition, stored in read_reports(connection).items():
            if report := _decoded(stored):
                by_topic[partition.topic][partition] = report
    return {
        source.name: _verdict(source, list(by_topic[source.topic].values()), settings, now)
        for source in settings.inputs
        if source.topic in by_topic
    }


def _verdict(source: Input, reports: list[Report], settings: Settings, now: float) -> Verdict:
    troubles: dict[Trouble, str] = {}
    spread = set(_spread(reports, settings.ingest.reorder_allowance_s, now))
    if any(now - report.keyed_by_signal_at < _REMEMBERED_S for report in reports):
        troubles["spread"] = KEYED_BY_SIGNAL
    elif spread:
        others = f" and {len(spread) - 1:,} more" if len(spread) > 1 else ""
        troubles["spread"] = explain_spread(f"{pack_of_log(min(spread)) or min(spread)}{others}")
    elif unmatched := _unmatched(source, [each for each in reports if each.barren or each.has_given], settings):
        troubles["unmatched"] = unmatched
    if waiting := [report.waiting_for for report in reports if report.waiting_for]:
        troubles["waiting"] = f"its messages wait: {waiting[0]}"
    return Verdict(troubles, spread, any(report.barren or report.has_given for report in reports))


def _spread(reports: Iterable[Report], allowance_s: float, now: float) -> Iterator[str]:
    """A pack that only moved, as when partitions are added, ended on one partition before it began on the next."""
    met: defaultdict[str, list[Heard]] = defaultdict(list)
    for report in reports:
        for sender, heard in report.senders.items():
            if now - heard.at < _REMEMBERED_S:
                overlaps_s = (
                    min(heard.last_s, other.last_s) - max(heard.first_s, other.first_s) for other in met[sender]
                )
                if any(each > allowance_s for each in overlaps_s):
                    yield sender
                met[sender].append(heard)


def _unmatched(source: Input, reports: Collection[Report], settings: Settings) -> str | None:
    """A topic may carry much else, so a source that has given something is allowed as long a pause as a cell is."""
    if not reports or not all(report.barren for report in reports):
        return None
    quantities = {name for report in reports for name in report.quantities}
    lacks = "current" if "current" not in quantities else "" if quantities & _VOLTAGES else "voltage"
    barren_s = max(report.barren_to for report in reports) - max(report.barren_from for report in reports)
    if any(report.has_given for report in reports):
        if barren_s <= settings.ingest.silence_s:
            return None
    elif not lacks and barren_s <= _JOINED_WITHIN_S:
        return None
    wanted = {"telemetry": lacks if quantities and lacks else "sample", "capacity": "reading", "cells": "record"}
    cause = max(reports, key=lambda report: report.barren_to).last_cause
    count = sum(report.barren for report in reports)
    return f"none of its last {count:,} messages gave a {wanted[source.kind]}" + (f"; {cause}" if cause else "")


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text[:400])


def _checksum(mapping: Mapping) -> str:
    return mapping.model_dump_json(include=set(Mapping.model_fields), exclude_unset=True)


def _decoded(stored: bytes | None) -> Report | None:
    """A report is soon made anew, so one of another version is just passed over."""
    try:
        report = msgspec.msgpack.decode(stored or b"", type=Report)
    except msgspec.DecodeError:
        return None
    return report if report.of[0] == REPORT_VERSION else None
