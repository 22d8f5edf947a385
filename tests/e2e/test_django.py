"""Django's cache API and sessions, through both of its memcached backends.

Every test runs against memcached as well as larder, which shows that it expects the right thing.
"""
import datetime

import pylibmc
import pymemcache
import pytest
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from django.utils import timezone

from harness import PATIENCE
from reference import Memcached

DAY = 24 * 3600
OVERSIZED = "x" * 2_000_000

settings.configure(SECRET_KEY="for tests", USE_TZ=True)


@pytest.fixture(params=["larder", "memcached"])
def server(request, larder, tmp_path):
    if request.param == "larder":
        yield larder()
    else:
        with Memcached(tmp_path) as memcached:
            yield memcached


@pytest.fixture(params=["pymemcache", "pylibmc"])
def cache(request, server):
    """A backend, which is also the one that holds sessions."""
    location = f"127.0.0.1:{server.port}"
    if request.param == "pymemcache":
        backend = PyMemcacheCache(location, {"OPTIONS": {"timeout": PATIENCE}})
    else:
        patience = {"connect_timeout": PATIENCE * 1000, "_poll_timeout": PATIENCE * 1000}
        backend = PyLibMCCache(location, {"OPTIONS": {"behaviors": patience}})
    caches["default"] = backend
    yield backend
    backend.close()
    del caches["default"]


def lifetime(server, key):
    """What is left of it, to the nearest 1000 seconds, or None if the entry has none."""
    seconds = int(server.connect().ask(f"mg :1:{key} t").removeprefix(b"HD t"))
    return None if seconds == -1 else round(seconds, -3)


def test_a_timeout_of_zero_or_less_keeps_nothing(cache):
    for timeout in 0, -1, -3600, -31 * DAY, -3650 * DAY:
        cache.set_many({"set": "old", "many": "old", "touch": "old"})
        cache.set("set", "new", timeout)
        assert cache.set_many({"many": "new"}, timeout) == []
        assert cache.add("add", "new", timeout)
        assert cache.touch("touch", timeout)
        assert cache.get_many(["set", "many", "add", "touch"]) == {}, timeout


def test_timeouts_and_touch(server, cache):
    for timeout in 5000, 30 * DAY, 100 * DAY, None:
        cache.set("set", "v", timeout)
        cache.set("touch", "v")
        assert cache.touch("touch", timeout)
        assert lifetime(server, "set") == lifetime(server, "touch") == timeout
    assert not cache.touch("absent")


def test_add_and_counters(cache):
    assert [cache.add("n", 9), cache.add("n", 0)] == [True, False]
    assert [cache.incr("n"), cache.incr("n", 90), cache.decr("n", 95)] == [10, 100, 5]
    assert cache.get("n") == 5
    assert [cache.incr("n", -2), cache.decr("n", 10)] == [3, 0]
    with pytest.raises(ValueError):
        cache.incr("absent")
    assert [cache.get_or_set("once", value) for value in "ab"] == ["a", "a"]


def test_many_keys_at_once(cache):
    values = {"text": "caf\xe9", "bytes": b"\0\r\n", "none": None, "large": ["x" * 500_000],
              "cl\xe9": 1.5, **{f"key{number}": number for number in range(500)}}
    assert cache.set_many(values) == []
    assert cache.get_many([*values, "absent"]) == values
    cache.delete_many(["text", "absent"])
    assert [cache.delete("text"), cache.delete("bytes")] == [False, True]
    cache.clear()
    assert cache.get_many(values) == {}


def test_versions(cache):
    cache.set("k", "one")
    cache.set("k", "five", version=5)
    assert cache.incr_version("k") == 2
    assert [cache.get("k", version=version) for version in (1, 2, 5)] == [None, "one", "five"]
    assert cache.decr_version("k", version=5) == 4
    assert [cache.has_key("k", version=version) for version in (4, 5)] == [True, False]


def test_an_oversized_value_is_refused_and_hides_the_old_one(cache):
    cache.set_many({"k": "old", "other": "v"})
    with pytest.raises((pymemcache.MemcacheServerError, pylibmc.TooBig)):
        cache.set("k", OVERSIZED)
    assert cache.get_many(["k", "other"]) == {"other": "v"}
    with pytest.raises((pymemcache.MemcacheServerError, pylibmc.TooBig)):
        cache.add("other", OVERSIZED)
    assert cache.get("other") == "v"


def logged_in():
    session = SessionStore()
    session["user"] = 7
    session.save()
    assert SessionStore(session.session_key).get("user") == 7
    return session


def test_a_session_lasts_until_logout(cache):
    session = logged_in()
    first_key = session.session_key
    session.cycle_key()
    second_key = session.session_key
    assert [SessionStore(key).get("user") for key in (first_key, second_key)] == [None, 7]
    session.flush()
    assert not session.exists(second_key)


def test_a_session_that_has_ended_is_gone(cache):
    for seconds_ago in 0, 1, 3600, 400 * DAY:
        session = logged_in()
        session.set_expiry(timezone.now() - datetime.timedelta(seconds=seconds_ago))
        session.save()
        assert SessionStore(session.session_key).get("user") is None, seconds_ago
