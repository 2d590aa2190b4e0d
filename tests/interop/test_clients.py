"""Client libraries, unmodified, over both protocol versions."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from redis import Redis, ResponseError, WatchError
from redis.cache import CacheConfig

from support import Server, eventually, run


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request: pytest.FixtureRequest) -> int:
    return request.param


@pytest.fixture
def client(skerry: Server, protocol: int) -> Iterator[Redis]:
    with skerry.redis(protocol=protocol, decode_responses=True, client_name="tester") as client:
        yield client


def test_redis_py_reads_what_the_server_says_about_itself(client: Redis, protocol: int) -> None:
    info = client.info()
    assert (info["redis_mode"], info["role"], info["loading"]) == ("standalone", "master", 0)
    assert info["redis_version"].startswith("7.4")
    [entry] = client.client_list()
    assert (entry["name"], entry["resp"]) == ("tester", str(protocol))
    assert entry["lib-name"].startswith("redis-py")
    assert client.command()["mset"]["step_count"] == 2


def test_redis_py_pipelines(client: Redis) -> None:
    pipeline = client.pipeline(transaction=False)
    pipeline.hset("h", mapping={"a": 1}).hgetall("h").zincrby("z", 1.5, "m").get("none").incr("h")
    *replies, error = pipeline.execute(raise_on_error=False)
    assert replies == [1, {"a": "1"}, 1.5, None]
    assert isinstance(error, ResponseError)


def test_redis_py_transactions(client: Redis) -> None:
    assert client.pipeline().incr("a").incr("b").execute() == [1, 1]
    with client.pipeline() as transaction, pytest.raises(WatchError):
        transaction.watch("a")
        client.incr("a")
        transaction.multi()
        transaction.incr("b").execute()
    assert client.get("b") == "1"


def test_redis_py_pubsub(client: Redis) -> None:
    with client.pubsub() as subscriber:
        subscriber.subscribe("news.today")
        subscriber.psubscribe("news.*")
        messages = subscriber.listen()
        assert [next(messages)["data"] for _ in range(2)] == [1, 2]
        assert client.publish("news.today", "hello") == 2
        heard = [next(messages) for _ in range(2)]
    assert [(m["pattern"], m["data"]) for m in heard] == [(None, "hello"), ("news.*", "hello")]


def test_redis_py_scripts_and_locks(client: Redis) -> None:
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert add(["counter"], [2]) == 2
    client.script_flush()
    assert add(["counter"], [3]) == 5
    with client.lock("lock", timeout=100) as lock:
        assert lock.extend(10)
        assert not client.lock("lock").acquire(blocking=False)
    assert not client.exists("lock")


def test_redis_py_streams(client: Redis) -> None:
    client.xgroup_create("s", "g", mkstream=True)
    with ThreadPoolExecutor() as pool:
        read = pool.submit(client.xreadgroup, "g", "c", {"s": ">"}, block=0)
        eventually("the reader blocks", lambda: client.info()["blocked_clients"])
        id = client.xadd("s", {"job": 1})
        assert id in str(read.result())
    assert client.xautoclaim("s", "g", "other", 0) == ["0-0", [(id, {"job": "1"})], []]
    assert client.xpending("s", "g")["consumers"] == [{"name": "other", "pending": 1}]
    assert client.xack("s", "g", id) == 1
    assert client.xinfo_stream("s", full=True)["groups"][0]["lag"] == 0


def test_redis_py_caches_until_it_is_told_of_a_change(skerry: Server) -> None:
    client = skerry.redis(protocol=3, cache_config=CacheConfig())
    skerry.call("SET", "k", "old")
    assert [client.get("k") for _ in range(3)] == [b"old"] * 3
    assert skerry.info()["cmdstat_get"].startswith("calls=1,")
    skerry.call("SET", "k", "new")
    eventually("the cache is invalidated", lambda: client.get("k") == b"new")


@pytest.mark.parametrize("library", ["ioredis", "node-redis"])
def test_node(skerry: Server, library: str, protocol: int) -> None:
    run("node", f"node/{library}-client.js", skerry.port, protocol)


@pytest.mark.timeout(900)
def test_redis_rs(skerry: Server, protocol: int) -> None:
    target = Path(os.environ["INTEROP_CACHE"]) / "rust"
    run("cargo", "build", "--locked", "--manifest-path", "rust/Cargo.toml", "--target-dir", target)
    run(target / "debug/redis-rs-client", f"{skerry.url}?protocol=resp{protocol}")
