"""The lists of work: the packs that need it this week, those that need it later, and those that are acknowledged.

Time alone moves a pack between them, as a job comes due or its expected end goes by. So whoever changes a pack's alerts
stores where it will be at every time from now on, and a page only reads an index.
"""

import math
import time
from collections.abc import Collection, Iterator, Sequence

from sqlalchemy import ColumnElement, Connection, Select, select

from kneecast.planning.clocks import on_calendar
from kneecast_services.store.engines.database import Database, among
from kneecast_services.store.schema import work_lists
from kneecast_services.store.schema.results import ON_LAB_CLOCK
from kneecast_services.store.views.work import Job, read_jobs

stored = work_lists.c


def put_on_lists(connection: Connection, pack_ids: Collection[str]) -> None:
    """Call this in the transaction that changes these packs' forecasts or alerts."""
    rows, now = [], time.time()
    for pack_id, jobs in read_jobs(connection, pack_ids, today_s=math.inf).items():
        moves = list(_moves(jobs))
        for (from_at, name, place), until_at in zip(moves, [*(move[0] for move in moves[1:]), math.inf], strict=True):
            if until_at > max(from_at, now):
                rows.append(dict(zip(stored.keys(), (pack_id, from_at, until_at, name, place), strict=True)))
    connection.execute(work_lists.delete().where(among(connection, stored.pack_id, list(pack_ids))))
    if rows:
        connection.execute(work_lists.insert(), rows)


def _moves(jobs: Sequence[Job]) -> Iterator[tuple[float, str, float]]:
    """When a pack moves, to which list, and to which place: this week's go by cause, and later ones by date."""
    to_do = sorted((job for job in jobs if not job.acknowledged), key=lambda job: job.pressing_at)
    if dated := [job for job in to_do if job.cause != "overdue"]:
        yield 0, "later", min(job.by_s if on_calendar(job.known_s) else ON_LAB_CLOCK + job.days_left for job in dated)
    elif acknowledged := [job.rank for job in jobs if job.acknowledged]:
        yield 0, "acknowledged", min(acknowledged)
    for count, job in enumerate(to_do, 1):
        yield job.pressing_at, "week", min(one.rank for one in to_do[:count])


def on_list(name: str, *conditions: ColumnElement[bool]) -> Select[str]:
    """The ids of the packs that are on a list now."""
    now = time.time()
    return select(stored.pack_id).where(stored.list == name, stored.from_at <= now, stored.until_at > now, *conditions)


def needing_work(database: Database) -> set[str]:
    with database.reading() as connection:
        return {pack_id for name in ("week", "later") for pack_id in connection.scalars(on_list(name)).all()}
