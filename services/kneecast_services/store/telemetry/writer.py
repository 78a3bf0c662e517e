"""All changes to telemetry. Each is idempotent, and marks the forecasts of the cells that it bears on as behind."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from kneecast.arrays import Ints
from kneecast.logs import within
from kneecast.spans import Span
from kneecast.telemetry import Window
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.positions import OWN, number_of, within_list
from kneecast.telemetry.tally import WINDOW_MS
from kneecast.telemetry.window import merge
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.fleet.cell_records import lock_packs
from kneecast_services.store.fleet.cell_writer import CellWriter
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.fleet.ratings import forget_rated_voltages, rated_by_energy
from kneecast_services.store.telemetry.histories import FROM_THE_START, read_windows
from kneecast_services.store.telemetry.lists import Lists, remove_positions
from kneecast_services.store.telemetry.positions import choose_ids, make_logs, note_heard, put_positions, surely_heard
from kneecast_services.store.telemetry.pruning import merge_stretch
from kneecast_services.store.telemetry.sources import pack_log_id, pack_of_log, sent_ids_of, sources_of, stored_ids
from kneecast_services.store.telemetry.spans import add_to_spans, put_span
from kneecast_services.store.telemetry.stretches import Stretch, delete_stretches
from kneecast_services.store.telemetry.windows import (
    put_windows,
    read_coverage,
    read_revisions,
    read_stored,
    revise,
    window_ranges,
)


class MergeResult(NamedTuple):
    changed: int
    """How many windows are new or grew."""
    lost_s: float
    """Time that a partial overlap with a stored window kept out."""
    added_s: float
    """How much more time the store covers than before."""


@dataclass
class _Map:
    """Where some logs lead."""

    sent_ids: dict[str, dict[str, str]]
    of_cells: Routes
    of_packs: Routes
    heard: defaultdict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    """For each log, the latest of the windows now stored in which each position gave a voltage."""

    def cells(self, log_ids: Collection[str]) -> set[str]:
        return set(stored_ids(self.of_cells, [each for log_id in log_ids for each in self.sent_ids[log_id].values()]))

    def kept(self, log_id: str, window: Window, position: str | None = None) -> list[int]:
        """The indexes of the window, or of a span's windows, that hold nothing of a deleted pack, or of a deleted cell
        at this position."""
        pack_id = pack_of_log(log_id)
        if pack_id is not None and position is None:
            routes, sent_id = self.of_packs, pack_id
        else:
            routes, sent_id = self.of_cells, self.sent_ids[log_id].get(position or OWN, "")
        indexes: list[int] = window.window_indexes.tolist() if isinstance(window, Span) else [window.index]
        return [each for each in indexes if not routes.leaves_out(sent_id, each * WINDOW_MS, (each + 1) * WINDOW_MS)]

    def less_deleted_ends(self, log_id: str, window: Window) -> Window | None:
        """None for a window that is left out. A span loses those at its start and its end."""
        return within([window], kept[0], kept[-1] + 1)[0] if (kept := self.kept(log_id, window)) else None


class Writer(CellWriter):
    """One transaction that adds data to the store: telemetry here, and records and readings as a `CellWriter`.

    Args:
        connection: The transaction.
        registers: Whether a cell that the store has not met counts as registered. The ingestor's do not.
        most_unregistered: The limit on those that a pack's new positions may bring.
        digits: How many digits the number in a new cell's id has, if the user has chosen.
    """

    def __init__(
        self,
        connection: Connection,
        *,
        registers: bool = True,
        most_unregistered: int | None = None,
        digits: int | None = None,
    ) -> None:
        super().__init__(connection, registers=registers)
        self._most_unregistered, self._digits = most_unregistered, digits

    def coverage(self, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
        """The time that is already stored of some windows, for the accumulator. It sees this transaction's writes."""
        return read_coverage(self.connection, keys)

    def place(self, pack_id: str, names: Sequence[str], sent: Sequence[str] = ()) -> dict[str, str]:
        """Give these positions of a locked pack their cells, and return the id that each is sent under.

        One whose id would be too long is left out, and so are all if there is no room under the limit.
        `sent` is as in `choose_ids`.
        """
        sent_ids = choose_ids(self.connection, pack_id, names, self._digits, sent)
        packs, routes = PackWriter(self), Routes(self.connection, "cell", sent_ids.values())
        present_pack_id = Routes(self.connection, "pack", [pack_id]).present(pack_id) or pack_id
        present = {name: cell_id for name, sent_id in sent_ids.items() if (cell_id := routes.present(sent_id))}
        limit = None if packs.registered([present_pack_id]) else self._most_unregistered
        if limit is not None and self.admit(list(present.values()), limit, all_or_none=True):
            return {}
        put_positions(self.connection, pack_log_id(pack_id), sent_ids)
        packs.join({present[name]: present_pack_id for name in sent_ids if name in present})
        return sent_ids

    def merge_windows(self, parts: Sequence[tuple[str, Window]]) -> MergeResult:
        """Merge windows, each given with the id of its log, into the stored ones.

        Time that those do not cover is added, and time that they do is ignored.
        """
        if not parts:
            return MergeResult(0, 0.0, 0.0)
        where = self._lock_logs({log_id for log_id, _ in parts})
        parts = [(log_id, part) for log_id, part in parts if where.kept(log_id, part)]
        revisions = self._revisions({log_id for log_id, _ in parts})
        late = add_to_spans(self.connection, parts, revisions, partial(self._as_stored, where))
        known = read_stored(self.connection, [(log_id, part.index) for log_id, part in late.other_parts])
        changed: dict[WindowKey, Window] = {}
        lost_ms, added_s = late.lost_ms, late.added_s
        for log_id, part in sorted(late.other_parts, key=lambda pair: pair[1].index):
            stored = known.get(key := (log_id, part.index))
            window, lost = merge(stored, part) if stored else (part, 0)
            lost_ms += lost
            if window is not stored and (window := self._as_stored(where, log_id, window, changed)) != stored:
                changed[key] = known[key] = window
                added_s += window.covered_s - (stored.covered_s if stored else 0)
        put_windows(self.connection, changed, revisions)
        changed_ids = {log_id for log_id, _ in changed} | late.log_ids
        revise(self.connection, changed_ids)
        # Imported history does not show that a cell is sending again.
        self._after_change(where, changed_ids, **({} if self._registers else {"silent": False}))
        return MergeResult(len(changed) + late.added, lost_ms / 1000, added_s)

    def follow_routes(self, log_ids: Collection[str]) -> None:
        """Bring what is stored of these logs into line with a correction of their routes.

        The telemetry of deleted cells and packs goes, and a replaced pack's lists are judged anew.
        """
        where = self._lock_logs(log_ids)
        revisions = {log_id: now for log_id, (now, _) in read_revisions(self.connection, log_ids).items()}
        for log_id in revisions:
            for stored in read_windows(self.connection, {log_id: FROM_THE_START})[log_id]:
                kept = where.less_deleted_ends(log_id, stored)
                if kept and (kept := self._as_stored(where, log_id, kept)) is stored:
                    continue
                delete_stretches(self.connection, [Stretch.of(log_id, stored)])
                if isinstance(kept, Span):
                    put_span(self.connection, log_id, kept, revisions[log_id] + 1)
                elif kept:
                    put_windows(self.connection, {(log_id, kept.index): kept}, revisions)
        revise(self.connection, revisions, cleared=True)
        self._rate_anew(revisions, self._after_change(where, revisions))

    def clear(self, stretches: Collection[Stretch]) -> set[str]:
        """Delete these windows and spans, and return the cells that they may have been of."""
        where = self._lock_logs(log_ids := {stretch.log_id for stretch in stretches})
        delete_stretches(self.connection, stretches)
        revise(self.connection, log_ids, cleared=True)
        self._rate_anew(log_ids, cell_ids := self._after_change(where, log_ids))
        return cell_ids

    def merge_into_spans(self, log_id: str, span_indexes: Collection[int]) -> list[int]:
        """Put a span in the place of the log's windows in each of these stretches. Returns how many each took."""
        where, revision = self._lock_logs([log_id]), self._revisions([log_id])[log_id]
        counts = [
            count for index in span_indexes if (count := merge_stretch(self.connection, log_id, index, revision + 1))
        ]
        if counts:
            # A forecast must follow from what is stored, and not from what its roll-up once saw.
            revise(self.connection, [log_id], cleared=True)
            self._after_change(where, [log_id])
        return counts

    def mark_silent(self, last_windows: Mapping[str, int]) -> None:
        """Note that these logs fell silent in the given window.

        Their cells are silent too, unless a later window came by another partition or in another log.
        """
        if not last_windows:
            return
        where = self._lock_logs(last_windows)
        fell_silent = {
            cell_id: index
            for log_id, index in last_windows.items()
            for sent_id in where.sent_ids[log_id].values()
            if (cell_id := where.of_cells.present(sent_id))
        }
        sources = sources_of(self.connection, fell_silent)
        ranges = window_ranges(self.connection, {source.log_id for own in sources.values() for source in own})
        heard_later = {
            cell_id
            for cell_id, own in sources.items()
            for source in own
            if min(ranges.get(source.log_id, (0, 0))[1], source.until_window - 1) > fell_silent[cell_id]
        }
        self._revise(fell_silent.keys() - heard_later, silent=True)

    def _lock_logs(self, log_ids: Collection[str]) -> _Map:
        """Lock the logs' packs, and the cells that they feed. The cell of a new pack of one is made."""
        pack_ids = {pack_id for log_id in log_ids if (pack_id := pack_of_log(log_id)) is not None}
        of_packs = Routes(self.connection, "pack", pack_ids)
        lock_packs(self.connection, {*pack_ids, *stored_ids(of_packs, pack_ids)})
        sent_ids = sent_ids_of(self.connection, log_ids)
        of_cells = Routes(self.connection, "cell", [each for own in sent_ids.values() for each in own.values()])
        self.lock((where := _Map(sent_ids, of_cells, of_packs)).cells(log_ids))
        return where

    def _revisions(self, log_ids: Collection[str]) -> dict[str, int]:
        found = {log_id: revision for log_id, (revision, _) in read_revisions(self.connection, log_ids).items()}
        make_logs(self.connection, new := set(log_ids) - found.keys())
        return found | dict.fromkeys(new, 0)

    def _as_stored(self, where: _Map, log_id: str, window: Window, unwritten: Collection[WindowKey] = ()) -> Window:
        """The window with its lists named and without its deleted cells. Its new positions get their cells."""
        if (pack_id := pack_of_log(log_id)) is None:
            return window
        placed, heard_ms = where.sent_ids[log_id], window.heard_ms()
        if any(within_list(name)[1] for name in heard_ms):
            has_earlier = any(key[0] == log_id and key[1] < window.index for key in unwritten)
            lists = Lists(self.connection, log_id, placed, is_established=has_earlier)
            window = lists.named(window)
            heard_ms = window.heard_ms()
            if lists.dropped_after is not None:
                self._drop_positions(
                    where, log_id, [name for name in placed if (number_of(name) or 0) > lists.dropped_after]
                )
        if new := [name for name in heard_ms if name not in placed and not within_list(name)[1]]:
            placed |= self.place(pack_id, new)
        kept = {name: indexes for name in heard_ms if (indexes := where.kept(log_id, window, name))}
        sure, heard = surely_heard(window, heard_ms), where.heard[log_id]
        heard |= {name: max(own[-1] if name in sure else 0, heard.get(name, 0)) for name, own in kept.items()}
        if isinstance(window, Span):
            window = window.with_cells_only_in(kept)
        return window if len(kept) == len(heard_ms) else window.at_positions({name: name for name in kept})

    def _drop_positions(self, where: _Map, log_id: str, names: Collection[str]) -> None:
        """Take back the cells that a stray first list has invented, unless anything else is known of them."""
        cell_ids = [where.sent_ids[log_id].pop(name) for name in names]
        remove_positions(self.connection, log_id, names)
        sources = sources_of(self.connection, cell_ids)
        PackWriter(self).take_back([cell_id for cell_id in cell_ids if not sources[cell_id]])

    def _rate_anew(self, log_ids: Collection[str], cell_ids: Collection[str]) -> None:
        """A nominal capacity that was worked out from these logs may rest on data that has gone."""
        forget_rated_voltages(self.connection, log_ids)
        self.refresh_records(rated_by_energy(self.connection, cell_ids, only_waiting=False))

    def _after_change(self, where: _Map, log_ids: Collection[str], **also: bool) -> set[str]:
        for log_id, last_windows in where.heard.items():
            note_heard(self.connection, log_id, last_windows)
        self._revise(cell_ids := where.cells(log_ids), **also)
        self.refresh_records(rated_by_energy(self.connection, cell_ids, only_waiting=True))
        return cell_ids
