"""Checkpoints in Redis: one hash for each partition, with one field for each cell."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import cast

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Fenced, Mark
from kneecast_services.redaction import redact
from kneecast_services.store.engines.database import chunks

FORMAT_VERSION = 1
_MARK_FIELD = ""
"""No cell has an empty id."""
_DRAFT_FIELD = "\tdraft"
"""Written first, so that it is missing if the draft expired or was evicted on the way."""
_CELLS_PER_COMMAND = 200
LARGEST_TRANSACTION_BYTES = 200_000_000
"""Redis 7.4 and Valkey hang up on a transaction past `client-query-buffer-limit`, which is 1 GB by default."""
_DRAFT_KEPT_S = 900


class RedisCheckpoints:
    def __init__(self, url: str, store_id: str) -> None:
        """Keys carry `store_id`, so that a new store never resumes from an old one's offsets."""
        self._name, self._prefix = redact(url), f"kneecast:v{FORMAT_VERSION}:{store_id}"
        try:
            no_retries = Retry(NoBackoff(), 0)
            self._client = redis.Redis.from_url(url, socket_connect_timeout=5, socket_timeout=30, retry=no_retries)
        except ValueError:  # its text may quote part of the password
            raise BadInput(
                f"the Redis URL {self._name} is not like redis://user:password@host:6379/0; "
                "in a password, write / as %2F, # as %23 and ? as %3F"
            ) from None
        pool = self._client.connection_pool
        try:
            pool.connection_class(**pool.connection_kwargs)  # the first to see the URL's options; it does not connect
        except (TypeError, ValueError, redis.RedisError) as error:
            advice = "; for TLS, start it with rediss:// and leave out ssl=" if "ssl" in str(error) else ""
            raise BadInput(f"the Redis URL {self._name} has a wrong option ({error}){advice}") from None

    def check_writable(self) -> None:
        """Try a write that leaves nothing behind. A full server and a read-only replica would both answer a ping."""
        key = f"{self._prefix}:probe"
        with self._reaching(), self._client.pipeline() as transaction:
            transaction.hset(key, _MARK_FIELD, "")
            transaction.unlink(key)
            transaction.execute()

    def load(self, partition: Partition) -> Checkpoint | None:
        with self._reaching():
            fields = cast(dict[bytes, bytes], self._client.hgetall(self._key(partition)))
        states = {cell_id.decode(): state for cell_id, state in fields.items()}
        mark = states.pop(_MARK_FIELD, None)
        return Checkpoint(_mark_of(mark), states) if mark else None

    def save(self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None) -> bool:
        with self._reaching():
            # A correction, or a worker that is about to be fenced, may have written between the check and the write.
            with suppress(redis.WatchError):
                return self._check_and_write(partition, mark, states, after)
            return self._check_and_write(partition, mark, states, after)

    def forget(self, partitions: Sequence[Partition], keys: Sequence[str]) -> None:
        """Take these cells' states out of the partitions' checkpoints."""
        with self._reaching():
            for partition in partitions:
                for some in chunks(keys):
                    self._client.hdel(self._key(partition), *some)

    def close(self) -> None:
        self._client.close()

    def _check_and_write(
        self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None
    ) -> bool:
        """Write in one transaction, which Redis refuses whole if it is out of memory or the key changes meanwhile.

        A script could do the same, but copying the states through it costs several times as much CPU.
        """
        key = self._key(partition)
        with self._client.pipeline() as transaction:
            transaction.watch(key)  # type: ignore[no-untyped-call]
            saved = cast(bytes | None, transaction.hget(key, _MARK_FIELD))
            if not _may_write(partition, _mark_of(saved) if saved else None, mark, after):
                return False
            if sum(map(len, states.values())) > LARGEST_TRANSACTION_BYTES:
                draft = self._draft(key, mark, states, is_whole=not after)
                transaction.watch(draft)  # type: ignore[no-untyped-call]
                if not transaction.hexists(draft, _DRAFT_FIELD):
                    raise Unavailable(f"Redis at {self._name} dropped a checkpoint while it was being written")
                transaction.multi()
                transaction.unlink(key)
                transaction.rename(draft, key)
                transaction.persist(key)
                transaction.hdel(key, _DRAFT_FIELD)
            else:
                transaction.multi()
                if not after:
                    transaction.unlink(key)
                _write_states(transaction, key, states)
            transaction.hset(key, _MARK_FIELD, " ".join(map(str, mark)))
            transaction.execute()
        return True

    def _draft(self, key: str, mark: Mark, states: Mapping[str, bytes], *, is_whole: bool) -> str:
        """Build a large checkpoint beside the present one, command by command. Returns its key."""
        draft = f"{key}:draft {mark.epoch} {mark.sequence}"
        with self._client.pipeline() as start:
            start.unlink(draft)
            if not is_whole:
                start.copy(key, draft)
            start.hset(draft, _DRAFT_FIELD, "")
            start.expire(draft, _DRAFT_KEPT_S)  # in case this worker dies
            start.execute()
        try:
            _write_states(self._client, draft, states)
        except redis.ResponseError:  # it is full, and each try would take more
            self._client.unlink(draft)
            raise
        return draft

    def _key(self, partition: Partition) -> str:
        return f"{self._prefix}:{partition.topic}:{partition.number}"

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except redis.RedisError as error:
            cause = str(error).rpartition(" caused error: ")[2]  # a transaction's error begins by quoting a state
            raise Unavailable(f"cannot use Redis at {self._name}: {cause}") from error


def _mark_of(saved: bytes) -> Mark:
    return Mark(*map(int, saved.split()))


def _may_write(partition: Partition, saved: Mark | None, mark: Mark, after: Mark | None) -> bool:
    """Whether the saved checkpoint is the one that the changes follow. Raises Fenced if it is a later owner's."""
    if saved and saved.epoch > mark.epoch:
        raise Fenced(f"Redis holds a later owner's checkpoint of {partition.topic} {partition.number}")
    return after is None or saved == after


def _write_states(client: redis.Redis, key: str, states: Mapping[str, bytes]) -> None:
    """Set these cells' states, and remove the cells whose state is empty."""
    for some in chunks([cell_id for cell_id, state in states.items() if state], _CELLS_PER_COMMAND):
        client.hset(key, mapping={cell_id: states[cell_id] for cell_id in some})
    for some in chunks([cell_id for cell_id, state in states.items() if not state], _CELLS_PER_COMMAND):
        client.hdel(key, *some)
