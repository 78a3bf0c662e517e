"""Checkpoints in Redis: one hash for each partition, with one field for each cell."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Fenced, Mark
from kneecast_services.redaction import redact
from kneecast_services.store.database import chunks

FORMAT_VERSION = 1
_MARK_FIELD = ""
"""No cell has an empty id."""
_BUNDLE_CELLS = 200

# Redis does not undo a script that fails halfway. The shebang makes it refuse the whole script when out of memory.
_SAVE = """#!lua
local epoch, mark, after = tonumber(ARGV[1]), ARGV[2], ARGV[3]
local saved = redis.call('HGET', KEYS[1], '')
if saved and tonumber(string.match(saved, '^%d+')) > epoch then return 'fenced' end
if after == '' then redis.call('UNLINK', KEYS[1]) elseif saved ~= after then return 'mismatch' end
for i = 4, #ARGV do
    local bundle, at, cell, state = ARGV[i], 1
    while at <= #bundle do
        cell, state, at = struct.unpack('<I4c0I4c0', bundle, at)
        if state == '' then redis.call('HDEL', KEYS[1], cell) else redis.call('HSET', KEYS[1], cell, state) end
    end
end
redis.call('HSET', KEYS[1], '', mark)
return 'saved'
"""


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

    def ping(self) -> None:
        with self._reaching():
            self._client.ping()

    def load(self, partition: Partition) -> Checkpoint | None:
        with self._reaching():
            fields = cast(dict[bytes, bytes], self._client.hgetall(self._key(partition)))
        states = {cell_id.decode(): state for cell_id, state in fields.items()}
        mark = states.pop(_MARK_FIELD, None)
        return Checkpoint(Mark(*map(int, mark.split())), states) if mark else None

    def save(self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None) -> bool:
        marks = [" ".join(map(str, each or ())) for each in (mark, after)]
        with self._reaching():
            answer = self._client.eval(_SAVE, 1, self._key(partition), mark.epoch, *marks, *_bundles(states))
        if answer == b"fenced":
            raise Fenced(f"Redis holds a later owner's checkpoint of {partition.topic} {partition.number}")
        return bool(answer == b"saved")

    def forget(self, partitions: Sequence[Partition], keys: Sequence[str]) -> None:
        """Take these cells' states out of the partitions' checkpoints."""
        with self._reaching():
            for partition in partitions:
                for some in chunks(keys):
                    self._client.hdel(self._key(partition), *some)

    def close(self) -> None:
        self._client.close()

    def _key(self, partition: Partition) -> str:
        return f"{self._prefix}:{partition.topic}:{partition.number}"

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except redis.RedisError as error:
            raise Unavailable(f"cannot use Redis at {self._name}: {error}") from error


def _bundles(states: Mapping[str, bytes]) -> Iterator[bytes]:
    """Ids and states, each after its length. With an argument for each, sending them costs several times as much."""
    fields = [each for cell_id, state in states.items() for each in (cell_id.encode(), state)]
    for some in chunks(fields, 2 * _BUNDLE_CELLS):
        yield b"".join([part for each in some for part in (len(each).to_bytes(4, "little"), each)])
