"""One contract for checkpoints in Redis and in the store, and the lease that chooses between them."""

from contextlib import closing

import pytest

from kneecast.errors import Unavailable
from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Fenced, Mark
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.store import open_store
from tests.support.servers import Redis

HERE = Partition("telemetry", 0)


@pytest.fixture
def in_store(store_url):
    with open_store(store_url, create=True) as store:
        yield StoreCheckpoints(store.database)


@pytest.fixture
def in_redis(in_store, redis_url):
    with closing(RedisCheckpoints(redis_url, in_store.store_id())) as checkpoints:
        yield checkpoints


@pytest.fixture(params=["in_store", "in_redis"])
def checkpoints(request, in_store):
    in_store.take(HERE)
    return request.getfixturevalue(request.param)


def test_changes_apply_only_to_the_checkpoint_that_they_follow(checkpoints):
    first, second, odd_id = Mark(1, 1, 2**53 + 1), Mark(1, 2, 2**53 + 3), "é'; *"
    assert checkpoints.load(HERE) is None
    assert not checkpoints.save(HERE, second, {"a": b"x"}, first)
    assert checkpoints.save(HERE, first, {"a": b"\0\xff", "b": b"2"}, None)
    assert checkpoints.save(HERE, second, {"b": b"", odd_id: b"3"}, first)
    assert not checkpoints.save(HERE, Mark(1, 3, 9), {"a": b"lost"}, first)
    assert checkpoints.load(HERE) == (second, {"a": b"\0\xff", odd_id: b"3"})
    assert checkpoints.save(HERE, Mark(1, 3, 9), {"only": b"4"}, None)
    assert checkpoints.load(HERE).states == {"only": b"4"}


def test_an_earlier_owner_cannot_save(checkpoints, in_store):
    epoch = in_store.take(HERE).epoch
    checkpoints.save(HERE, Mark(epoch, 1, 5), {"a": b"new"}, None)
    with pytest.raises(Fenced):
        checkpoints.save(HERE, Mark(epoch - 1, 9, 9), {"a": b"old"}, None)
    assert checkpoints.load(HERE).states == {"a": b"new"}


def test_a_later_owner_that_saves_between_the_check_and_the_write_wins(in_store, in_redis, redis_url):
    class Interrupted(dict):
        def items(self):
            with closing(RedisCheckpoints(redis_url, in_store.store_id())) as later:
                later.save(HERE, Mark(2, 1, 5), {"a": b"new"}, None)
            return super().items()

    with pytest.raises(Fenced):
        in_redis.save(HERE, Mark(1, 1, 9), Interrupted(a=b"old"), None)
    assert in_redis.load(HERE) == (Mark(2, 1, 5), {"a": b"new"})


def test_a_redis_that_fills_up_keeps_its_checkpoint_whole_and_says_why():
    with Redis("--maxmemory", "4mb") as server, closing(RedisCheckpoints(server.url, "store")) as checkpoints:
        checkpoints.save(HERE, Mark(1, 1, 5), {"a": b"kept"}, None)
        with pytest.raises(Unavailable, match=r"/0: [^(]*maxmemory"):
            checkpoints.save(HERE, Mark(1, 2, 9), {str(number): bytes(5000) for number in range(2000)}, None)
        assert checkpoints.load(HERE) == (Mark(1, 1, 5), {"a": b"kept"})


def test_a_checkpoint_past_the_limit_of_a_transaction_is_saved_whole_or_not_at_all(monkeypatch):
    """Newer servers hang up on such a transaction. On any server, the renames show that a draft was used."""
    monkeypatch.setattr("kneecast_services.checkpoints.redis.LARGEST_TRANSACTION_BYTES", 500_000)
    options = "--client-query-buffer-limit", "1mb", "--maxmemory", "20mb"
    with Redis(*options) as server, closing(RedisCheckpoints(server.url, "store")) as checkpoints:
        first, changes = ({f"{name}{number}": bytes(1000) for number in range(2000)} for name in "ab")
        assert checkpoints.save(HERE, Mark(1, 1, 5), first, None)
        assert checkpoints.save(HERE, Mark(1, 2, 6), changes | {"a0": b""}, Mark(1, 1, 5))
        with pytest.raises(Unavailable, match="maxmemory"):
            checkpoints.save(HERE, Mark(1, 3, 7), {str(number): bytes(1000) for number in range(30_000)}, None)
        del first["a0"]
        assert checkpoints.load(HERE) == (Mark(1, 2, 6), first | changes)
        [key] = server.call("KEYS", "*")
        assert server.call("TTL", key) == -1
        assert server.call("INFO", "commandstats")["cmdstat_rename"]["calls"] == 2


def test_an_earlier_owner_cannot_write_to_the_store(in_store):
    old, _ = Lease(HERE, in_store), Lease(HERE, in_store)
    with pytest.raises(Fenced), old.writer():
        pass


def dump(states):
    return lambda cell_ids: {cell_id: states[cell_id] for cell_id in (states if cell_ids is None else cell_ids)}


def test_the_newer_copy_is_resumed_and_a_redis_put_back_is_rewritten_whole(in_store, in_redis):
    lease = Lease(HERE, in_store, in_redis)
    lease.checkpoint(1, dump({"a": b"1", "b": b"1"}), back_up=False)
    older = in_redis.load(HERE)
    lease.note_changed(["a"])
    lease.checkpoint(2, dump({"a": b"2", "b": b"1"}), back_up=True)
    in_redis.save(HERE, *older, None)
    lease.note_changed(["b"])
    lease.checkpoint(3, dump({"a": b"2", "b": b"3"}), back_up=False)
    assert Lease(HERE, in_store, in_redis).resume().states == {"a": b"2", "b": b"3"}

    in_redis.save(HERE, *older, None)
    resumed = Lease(HERE, in_store, in_redis).resume()
    assert (resumed.mark.offset, resumed.states) == (2, {"a": b"2", "b": b"1"})


def test_a_store_put_back_to_a_backup_does_not_resume_from_redis(in_store, in_redis):
    in_redis.save(HERE, Mark(7, 1, 500), {"a": b"ahead"}, None)
    lease = Lease(HERE, in_store, in_redis)
    assert lease.resume() is None
    lease.checkpoint(1, dump({"a": b"again"}), back_up=False)
    assert in_redis.load(HERE).states == {"a": b"again"}
