"""What is particular to HTTP upstreams."""
import pytest

from origin import Origin, Reply
from upstreams import LoadFailed, assert_load_fails, get_any_key

pytest_plugins = ["upstreams"]

DATE = "Wed, 21 Oct 2015 07:28:00 GMT"


@pytest.fixture
def start(loading, http_origin):
    def start(settings="", path="/{key}", **options):
        return loading(f"[cache default]\nupstream = {http_origin.url(path)}\n{settings}",
                       **options)
    return start


def test_a_key_is_percent_encoded_in_path_and_query(start, http_origin):
    assert get_any_key(start(path="/a%20b/{key}?id={id}").connect(), b"x/y?z#\r\n\0\xff") is None
    encoded = "x%2Fy%3Fz%23%0D%0A%00%FF"
    assert [request.path for request in http_origin.seen()] == [f"/a%20b/{encoded}?id={encoded}"]


def test_no_key_leaves_its_folder(larder, nginx):
    nginx.put("../secret", "outside")
    nginx.put("../index.html", "outside")
    nginx.put("index.html", "the folder")
    config = nginx.config("prefix = f:\non_error = error\nwrite_through = yes")
    server = larder(config=config.replace("[cache default]", "[cache files]"))
    client = server.connect()
    for name in "", "/", ".", "..", "../secret", "a/../../secret", "./", "..\\secret":
        with pytest.raises(LoadFailed):
            get_any_key(client, f"f:{name}")
        assert client.set(f"f:{name}", "v").startswith(b"SERVER_ERROR")
    assert nginx.statuses() == []
    assert "would change the URL's path" in server.log()


def test_header_lines_go_with_every_method(start, http_origin):
    client = start("header = X-Token: a b\nheader = Accept: text/plain\n"
                   "write_through = yes").connect()
    assert client.get("k") is None
    assert client.set("k", "v" * 2000) == b"STORED"
    assert client.ask("delete k") == b"DELETED"
    assert client.get("other") is None
    assert [(request.method, request.body, request.headers["x-token"], request.headers["accept"])
            for request in http_origin.seen()] == [
        (method, b"v" * 2000 * (method == "PUT"), "a b", "text/plain")
        for method in ("GET", "PUT", "DELETE", "GET")]
    assert http_origin.seen(method="PUT")[0].headers["content-type"] == "application/octet-stream"


@pytest.mark.parametrize("status, opens_breaker", [
    (202, False), (206, False), (301, False), (304, False), (400, False), (403, False),
    (451, False), (401, True), (408, True), (429, True), (500, True), (503, True)])
def test_other_statuses_fail_and_only_the_origins_troubles_open_the_breaker(
        start, http_origin, status, opens_breaker):
    http_origin.script("/k", Reply(status=status))
    server = start("breaker_failures = 1\nbreaker_cooldown = 1h")
    assert_load_fails(server, "k", f"HTTP status {status}")
    server.connect().ask("get next")
    assert http_origin.count("/next") == (0 if opens_breaker else 1)


def test_gone_is_not_found_however_long_its_page(start, http_origin):
    http_origin.script("/k", Reply("x" * 200_000, status=410))
    assert start("max_load_size = 1k").connect().get("k") is None


def test_redirects_are_not_followed_by_default(start, http_origin):
    http_origin.script("/k", Reply(status=302, headers={"Location": http_origin.url("/there")}))
    assert_load_fails(start(), "k", "HTTP status 302")
    assert http_origin.count("/there") == 0


def test_proxy_variables_are_ignored(start, http_origin):
    http_origin.script("/k", "direct")
    with Origin() as proxy:
        names = "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"
        env = {**dict.fromkeys(names, proxy.url("")), "no_proxy": "", "NO_PROXY": ""}
        assert start(env=env).connect().get("k") == b"direct"
        assert proxy.connections == 0


@pytest.mark.parametrize("reply", [
    Reply("value" * 1000, chunked=True),
    Reply("value" * 10, trickle=True),
    Reply("value", raw=b"HTTP/1.0 200 OK\r\n\r\nvalue"),
    Reply("value", raw=b"HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n" + Reply("value").encode()),
], ids=["chunked", "trickled", "ended by closing", "after an interim reply"])
def test_a_body_arrives_whole(start, http_origin, reply):
    http_origin.script("/k", reply)
    assert start().connect().get("k") == reply.body.encode()


@pytest.mark.parametrize("reply", [
    Reply("value", truncate=1),
    Reply("value", truncate=1, reset=True),
    Reply("value", chunked=True, truncate=5),
    Reply(raw=b"HTTP/1.1 200 OK\r\nContent-Le"),
    Reply(raw=b"HTTP/1.1 200 OK\r\nServer: x\r\n"),
    Reply(raw=b"HTTP/1.1 404 Not Found\r\n"),
    Reply(raw=b"HTTP/1.1 200 OK\r\nContent-Length: -5\r\n\r\nvalue"),
    Reply(raw=b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 3\r\n\r\nvalue"),
    Reply(raw=b"HTTP/1.1 200 OK\r\nTransfer-Encoding:\r\n chunked\r\n\r\n1\r\nv\r\n0\r\n\r\n"),
    Reply(raw=b"just some text"),
    Reply(raw=b""),
], ids=["short", "reset", "no last chunk", "half a header", "no blank line", "half a 404",
        "negative length", "two lengths", "folded framing", "no status line", "nothing"])
def test_a_broken_reply_is_a_failure(start, http_origin, reply):
    http_origin.script("/k", reply)
    with pytest.raises(LoadFailed):
        get_any_key(start().connect(), "k")


def test_an_announced_excess_is_refused_before_its_body(start, http_origin):
    reply = Reply("x", headers={"Content-Length": 10 ** 12}, gate=http_origin.gate(), gate_after=-1)
    http_origin.script("/k", reply)
    assert_load_fails(start("load_timeout = 1h"), "k", "max_load_size")


def test_an_unannounced_excess_is_refused_before_its_end(start, http_origin):
    http_origin.script("/k", Reply("x" * 5000, chunked=True, gate=http_origin.gate(),
                                   gate_after=-5))
    assert_load_fails(start("load_timeout = 1h\nmax_load_size = 2k"), "k", "max_load_size")


def test_no_store_is_served_but_not_kept(start, http_origin):
    http_origin.script("/k", Reply("first", headers={"Cache-Control": "no-store"}), "second")
    client = start().connect()
    assert [client.get("k") for _ in range(3)] == [b"first", b"second", b"second"]


def test_a_huge_lifetime_does_not_overflow(start, http_origin):
    http_origin.script("/k", Reply("old", headers={"Cache-Control": f"max-age={2 ** 64}"}), "new")
    server = start()
    assert server.connect().get("k") == b"old"
    server.advance(365 * 24 * 3600)
    assert server.connect().get("k") == b"old"


def test_a_refresh_is_conditional_and_a_plain_load_is_not(start, http_origin):
    http_origin.script("/k", Reply("v", headers={"ETag": 'W/"1"', "Last-Modified": DATE}),
                       Reply(status=304))
    server = start("pool_size = 1")
    client = server.connect()
    assert client.get("k") == b"v"
    for count in 2, 3:
        assert client.ask("refresh k") == b"OK"
        assert client.get(f"behind-the-refresh-{count}") is None
        http_origin.wait_for(count, "/k")
    assert client.get("k") == b"v"
    assert [(request.headers.get("if-none-match"), request.headers.get("if-modified-since"))
            for request in http_origin.seen()] == [
        (None, None), ('W/"1"', DATE), (None, None), ('W/"1"', DATE), (None, None)]


def test_nginx_answers_a_refresh_with_304(loading, nginx):
    nginx.put("k", "v")
    client = loading(nginx.config("pool_size = 1")).connect()
    assert client.get("k") == b"v"
    assert client.ask("refresh k") == b"OK"
    assert client.get("behind-the-refresh") is None
    assert nginx.statuses()[:2] == [200, 304]
    assert client.get("k") == b"v"


def https_config(nginx, host, trusted=True):
    settings = f"ca_file = {nginx.certificate}" if trusted else ""
    return nginx.config(settings, host=host, port=nginx.tls_port).replace("http://", "https://")


def test_https_trusts_ca_file(loading, nginx):
    nginx.put("k", "v" * 100_000)
    assert loading(https_config(nginx, "localhost")).connect().get("k") == b"v" * 100_000


@pytest.mark.parametrize("host, trusted", [("localhost", False), ("127.0.0.1", True)],
                         ids=["unknown authority", "another name"])
def test_https_refuses_a_bad_certificate(loading, nginx, host, trusted):
    assert_load_fails(loading(https_config(nginx, host, trusted)), "k", "certificate")
    assert nginx.statuses() == []
