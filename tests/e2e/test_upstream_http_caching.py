"""What an HTTP origin's statuses and header fields do to the cache: the table in docs/http.md."""
import gzip
import random
import zlib
from email.utils import formatdate

import pytest

from harness import wait_until
from origin import Origin, Reply
from upstreams import LoadFailed, assert_load_fails, get_any_key

pytest_plugins = ["upstreams"]

DATE = "Wed, 21 Oct 2015 07:28:00 GMT"
LATER = "Wed, 21 Oct 2015 07:29:40 GMT"  # by 100 seconds
GZIP = {"Content-Encoding": "gzip"}
TEXT = random.Random(1).randbytes(50_000).hex().encode()
ZIPPED = gzip.compress(TEXT)
FAILED = "failed"


@pytest.fixture
def start(loading, http_origin):
    def start(settings=""):
        return loading(f"[cache default]\nupstream = {http_origin.url()}\n{settings}")
    return start


def read(server, key):
    """The value, None, or FAILED."""
    try:
        return get_any_key(server.connect(), key)
    except LoadFailed:
        return FAILED


def refresh(server, key):
    def finished():
        stats = server.stats()
        return stats["load_success"] + stats["load_not_found"] + stats["load_failure"]
    before = finished()
    assert server.connect().ask(f"refresh {key}") == b"OK"
    wait_until(lambda: finished() > before, "the refresh")


def controlled(directives, body="old", status=200, **headers):
    return Reply(body, status, {"Cache-Control": directives, **headers})


def redirect(location, status=302, **headers):
    return Reply("see there", status, {"Location": location, **headers})


def test_203_is_a_value_and_204_is_not_found(start, http_origin):
    http_origin.script("/k", Reply("v", status=203), Reply(status=204))
    server = start()
    assert read(server, "k") == b"v"
    refresh(server, "k")
    assert read(server, "k") is None


def test_expires_counts_from_the_origins_date_or_else_from_now(start, http_origin):
    http_origin.script("/dated", Reply("old", headers={"Date": DATE, "Expires": LATER}), "new")
    server = start()
    soon = formatdate(server.stats()["time"] + 100, usegmt=True)
    http_origin.script("/undated", Reply("old", headers={"Expires": soon}), "new")
    for seconds, value in (0, b"old"), (50, b"old"), (51, b"new"):
        server.advance(seconds)
        assert read(server, "dated") == read(server, "undated") == value


def test_what_may_not_be_kept_is_served_once(start, http_origin):
    heads = [{"Expires": DATE}, {"Expires": "0"}, {"Vary": "Accept, *"},
             {"Cache-Control": "max-age=100,\r\n no-store"}]
    server = start()
    for number, headers in enumerate(heads):
        http_origin.script(f"/{number}", Reply("old", headers=headers), "new")
        assert [read(server, number), read(server, number)] == [b"old", b"new"], headers


def test_the_origin_can_shorten_negative_ttl_but_not_lengthen_it(start, http_origin):
    keys = "no-store", "max-age=100", "max-age=9000"
    for key in keys:
        http_origin.script("/" + key.replace("=", "%3D"), controlled(key, status=404), "v")
    server = start("negative_ttl = 200s")
    assert [read(server, key) for key in keys] == [None, None, None]
    assert [read(server, key) for key in keys] == [b"v", None, None]
    server.advance(101)
    assert [read(server, key) for key in keys] == [b"v", b"v", None]
    server.advance(100)
    assert [read(server, key) for key in keys] == [b"v", b"v", b"v"]


def test_directives_limit_how_long_a_value_stands_in(start, http_origin):
    directives = ["public", "stale-if-error=9000", "stale-if-error=100", "must-revalidate",
                  "proxy-revalidate", "s-maxage=100"]
    for number, directive in enumerate(directives):
        http_origin.script(f"/{number}", controlled(f"max-age=100, {directive}"), Reply(status=503))
    server = start("stale_if_error = 200s\nbreaker_failures = 0")
    for seconds, served in (0, 6), (101, 3), (100, 2), (100, 0):
        server.advance(seconds)
        assert [read(server, key) for key in range(6)] == (
            [b"old"] * served + [FAILED] * (6 - served))


def test_a_304_keeps_the_limit_on_stale_use_unless_it_brings_its_own(start, http_origin):
    strict = controlled("max-age=100, must-revalidate", ETag='"1"')
    http_origin.script("/kept", strict, Reply(status=304), Reply(status=503))
    http_origin.script("/lifted", strict, controlled("max-age=100", "", 304), Reply(status=503))
    server = start("stale_if_error = 1h")
    for key in "kept", "lifted":
        assert read(server, key) == b"old"
        refresh(server, key)
    server.advance(101)
    assert (read(server, "kept"), read(server, "lifted")) == (FAILED, b"old")


def test_a_value_stands_in_for_an_origin_in_trouble_and_not_for_one_that_refuses(
        start, http_origin):
    expected = {**dict.fromkeys([408, 429, 500, 502, 503, 504], b"old"),
                **dict.fromkeys([301, 302, 308, 400, 401, 403, 451], FAILED)}
    for status in expected:
        http_origin.script(f"/{status}", controlled("max-age=100"), Reply(status=status))
    server = start("stale_if_error = 1h\nbreaker_failures = 0")
    assert {read(server, status) for status in expected} == {b"old"}
    server.advance(101)
    for _ in range(2):
        assert {status: read(server, status) for status in expected} == expected


@pytest.mark.parametrize("headers", [{"Retry-After": 100}, {"Retry-After": LATER, "Date": DATE}],
                         ids=["delay", "date"])
def test_retry_after_holds_back_the_next_load(start, http_origin, headers):
    http_origin.script("/k", Reply(status=503, headers=headers), "v")
    server = start()
    for seconds, value in (0, FAILED), (65, FAILED), (36, b"v"):
        server.advance(seconds)
        assert read(server, "k") == value
    assert http_origin.count() == 2


def test_a_304_for_another_version_is_followed_by_a_whole_load(start, http_origin):
    http_origin.script("/k", Reply("old", headers={"ETag": '"a"'}),
                       Reply(status=304, headers={"ETag": '"b"'}), "new")
    server = start()
    assert read(server, "k") == b"old"
    refresh(server, "k")
    assert read(server, "k") == b"new"
    assert [request.headers.get("if-none-match") for request in http_origin.seen()] == [
        None, '"a"', None]


def test_identity_is_asked_for_unless_a_header_says_otherwise(start, http_origin):
    http_origin.default = lambda request: request.headers["accept-encoding"]
    assert read(start(), "k") == b"identity"
    assert read(start("header = accept-encoding: gzip"), "k") == b"gzip"


def test_gzip_is_decoded(start, http_origin):
    cases = {
        "sized": (Reply(ZIPPED, headers=GZIP), TEXT),
        "chunked": (Reply(ZIPPED, headers={"Content-Encoding": "X-Gzip"}, chunked=True), TEXT),
        "trickled": (Reply(gzip.compress(b"v"), headers=GZIP, trickle=True), b"v"),
        "two-streams": (Reply(gzip.compress(b"a") + gzip.compress(b"b"), headers=GZIP), b"ab"),
        "empty": (Reply(gzip.compress(b""), headers=GZIP), b""),
        "identity": (Reply(ZIPPED, headers={"Content-Encoding": "identity"}), ZIPPED),
    }
    server = start(f"max_load_size = {len(TEXT)}")
    for key, (reply, value) in cases.items():
        http_origin.script(f"/{key}", reply)
        assert read(server, key) == value, key


def test_a_body_that_cannot_be_decoded_fails_its_key_alone(start, http_origin):
    replies = {
        "cut-short": Reply(ZIPPED[:5000], headers=GZIP),
        "no-checksum": Reply(ZIPPED[:-8], headers=GZIP),
        "wrong-checksum": Reply(ZIPPED[:-8] + bytes(8), headers=GZIP),
        "then-rubbish": Reply(ZIPPED + b"rubbish", headers=GZIP),
        "not-gzip": Reply(TEXT, headers=GZIP),
        "twice": Reply(gzip.compress(ZIPPED), headers={"Content-Encoding": "gzip, gzip"}),
        "deflate": Reply(zlib.compress(TEXT), headers={"Content-Encoding": "deflate"}),
        "brotli": Reply("x", headers={"Content-Encoding": "br"}),
        "in-transfer": Reply(raw=b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n" + ZIPPED),
    }
    http_origin.script("/absent", Reply("x", 404, {"Content-Encoding": "br"}))
    server = start("breaker_failures = 1\nbreaker_cooldown = 1h")
    for key, reply in replies.items():
        http_origin.script(f"/{key}", reply)
        assert read(server, key) == FAILED, key
    assert read(server, "absent") is None


def test_decoding_stops_at_max_load_size(start, http_origin):
    http_origin.script("/k", Reply(gzip.compress(bytes(4 << 20)), headers=GZIP,
                                   gate=http_origin.gate(), gate_after=-100))
    assert_load_fails(start("max_load_size = 100k\nload_timeout = 1h"), "k", "max_load_size")


def test_redirects_within_the_origin_are_followed_with_the_same_credentials(loading, http_origin):
    http_origin.script("/a/k", redirect("../b/k", 301))
    http_origin.script("/b/k", redirect("?q=1#part", 302))
    http_origin.script("/b/k?q=1", redirect("/c d", 303))
    http_origin.script("/c%20d", redirect(f"//other:word@127.0.0.1:{http_origin.port}/e", 307))
    http_origin.script("/e", redirect(http_origin.url("/f%2Fg?h=%26"), 308))
    http_origin.script("/f%2Fg?h=%26", "v")
    url = http_origin.url("/a/{key}").replace("//", "//user:word@")
    server = loading(f"[cache default]\nupstream = {url}\nmax_redirects = 5\nheader = X-Token: t")
    assert read(server, "k") == read(server, "k") == b"v"
    assert [(request.headers["authorization"], request.headers["x-token"], request.connection)
            for request in http_origin.seen()] == [("Basic dXNlcjp3b3Jk", "t", 1)] * 6


def test_a_redirect_loop_ends_at_max_redirects(start, http_origin):
    http_origin.script("/k", redirect("/k"))
    assert_load_fails(start("max_redirects = 3"), "k", "max_redirects")
    assert http_origin.count() == 4


def test_a_redirect_to_another_scheme_host_or_port_is_not_followed(start, http_origin):
    port = http_origin.port
    with Origin() as other:
        locations = [other.url("/there"), f"http://localhost:{port}/there", "", "http://[",
                     f"https://127.0.0.1:{port}/there", f"ftp://127.0.0.1:{port}/there",
                     f"http://127.0.0.1:{port}@127.0.0.1:{other.port}/there"]
        server = start("max_redirects = 3")
        for number, location in enumerate(locations):
            http_origin.script(f"/{number}", redirect(location))
            assert read(server, number) == FAILED, location
        assert (other.connections, http_origin.count()) == (0, len(locations))
    assert "same scheme, host and port" in server.log()


def test_a_write_is_not_redirected(start, http_origin):
    http_origin.script("/k", redirect("/there", 307), method="PUT")
    client = start("max_redirects = 3\nwrite_through = yes").connect()
    assert client.set("k", "v").startswith(b"SERVER_ERROR")
    assert http_origin.count() == 1


def test_a_value_lives_no_longer_than_the_redirect_to_it(start, http_origin):
    http_origin.script("/k", redirect("/there", **{"Cache-Control": "max-age=100"}), "new")
    http_origin.script("/there", controlled("max-age=9000"))
    server = start("max_redirects = 1")
    for seconds, value in (0, b"old"), (50, b"old"), (51, b"new"):
        server.advance(seconds)
        assert read(server, "k") == value


def test_one_urls_validator_is_never_sent_to_another(start, http_origin):
    http_origin.script("/k", Reply("here", headers={"ETag": '"1"'}), redirect("/there"))
    http_origin.script("/there", Reply("there", headers={"ETag": '"2"'}))
    server = start("max_redirects = 1")
    assert read(server, "k") == b"here"
    refresh(server, "k")
    refresh(server, "k")
    assert read(server, "k") == b"there"
    assert [request.headers.get("if-none-match") for request in http_origin.seen()] == [
        None, '"1"', None, None, None]
