"""Drives the memcached server at the address in argv[1] with pymemcache, and checks every reply."""

import importlib
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

pymemcache = importlib.import_module("pymemcache")


def connect() -> Any:
    return pymemcache.Client(
        sys.argv[1], timeout=60, no_delay=True, default_noreply=False
    )


def use_every_command() -> None:
    client = connect()
    assert client.version().startswith(b"1.")
    assert client.set("a", b"1\r\n2") and client.get("a") == b"1\r\n2"
    assert not client.add("a", b"x") and not client.replace("absent", b"x")
    assert client.append("a", b">") and client.prepend("a", b"<")
    value, version = client.gets("a")
    assert value == b"<1\r\n2>" and client.cas("a", b"9", version)
    assert (
        not client.cas("a", b"8", version)
        and client.cas("absent", b"", version) is None
    )
    assert (client.incr("a", 2), client.decr("a", 50), client.incr("absent", 1)) == (
        11,
        0,
        None,
    )
    assert client.touch("a", 1000) and client.get("a") == b"0"
    assert client.touch("a", -1) and client.get("a") is None and not client.delete("a")
    assert client.set("big", b"v" * 1_000_000) and client.get("big") == b"v" * 1_000_000
    try:
        client.set("big", b"w" * 2_000_000)
        raise AssertionError("a value over the limit was stored")
    except pymemcache.MemcacheServerError:
        assert client.get("big") is None
    assert client.set("empty", b"") and client.get("empty") == b""
    assert client.stats()[b"curr_items"] >= 1
    assert client.flush_all() and client.get("empty") is None


def follow_a_model(seed: int) -> None:
    client, chance = connect(), random.Random(seed)
    keys = [f"{seed}:{number}" for number in range(1200)]
    model: dict[str, bytes] = {}
    for _ in range(30):
        sizes = chance.choices([10, 500, 3000, 20_000], k=60)
        values = {chance.choice(keys): chance.randbytes(size) for size in sizes}
        client.set_many(values, noreply=True)
        model |= values
        for key in chance.sample(keys, 3):
            assert client.delete(key) == (model.pop(key, None) is not None)
        wanted = chance.sample(keys, 100)
        assert client.get_many(wanted) == {
            key: model[key] for key in wanted if key in model
        }


use_every_command()
with ThreadPoolExecutor(6) as pool:
    list(pool.map(follow_a_model, range(6)))
