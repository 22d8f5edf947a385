"""The admin port, hot keys and sizing."""
import html.parser
import http.client
import os
import random
import re
import shutil
import socket

import pytest

from compressing import ON, force
from harness import PATIENCE, wait_until
from origin import Origin, Reply
from programs import is_closed, output_of, refusal

HOSTILE = ["<script>document.title='owned'</script>", "</script><img/src=x/onerror=alert(1)>",
           "\"'&amp;\\"]


def start(larder, *flags, **options):
    server = larder("--admin", "127.0.0.1:-1", *flags, **options)
    server.admin = int(re.search(r"admin listening on \S+:(\d+)", server.log())[1])
    return server


def fetch(server, path, method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", server.admin, timeout=PATIENCE)
    connection.request(method, path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_metrics_pass_promtool_and_count_each_cache_from_the_start(larder):
    with Origin() as origin:
        origin.script("/u1", "v")
        origin.script("/u2", Reply(status=500))
        server = start(larder, config=f"[cache users]\nprefix = u\nupstream = {origin.url()}\n"
                                      "breaker_failures = 1\nbreaker_cooldown = 1h\n")
        client = server.connect()
        for key in ("u1", "u1", "u2", "other"):
            client.get(key)
    assert client.ask("stats reset") == b"RESET"
    _, text = fetch(server, "/metrics")
    output_of("promtool", "check", "metrics", input=text)
    for line in ('get_hits_total{cache="users"} 1', 'get_misses_total{cache="default"} 1',
                 'load_duration_seconds_bucket{cache="users",le="+Inf"} 2',
                 'breaker_open{cache="users"} 1'):
        assert f"\nlarder_{line}\n" in text


def test_metrics_show_what_compression_gains_and_costs(larder):
    server = force(start(larder, *ON))
    assert server.connect().set("k", "v" * 3000) == b"STORED"
    wait_until(lambda: server.stats()["dictionaries"] and server.stats()["trainings"])
    samples = dict(re.findall(r'^larder_(\w+){cache="default"} (.*)', fetch(server, "/metrics")[1],
                              re.M))
    assert float(samples["compression_ratio"]) > 2
    assert int(samples["compression_saved_bytes"]) > 2900
    assert int(samples["dictionaries"]) and float(samples["training_time_seconds_total"])


def test_the_port_is_healthy_and_read_only(larder):
    server = start(larder)
    assert fetch(server, "/healthz") == (200, "ok\n")
    assert fetch(server, "/healthz", "HEAD") == (200, "")
    assert (fetch(server, "/absent")[0], fetch(server, "/", "POST")[0]) == (404, 405)


def test_idle_visitors_cannot_shut_others_out(larder):
    server = start(larder)
    idle = [server.connect(("127.0.0.1", server.admin)) for _ in range(100)]
    assert fetch(server, "/healthz")[0] == 200
    assert is_closed(idle[0])


def test_a_busy_admin_port_stops_start_up():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        said = refusal("--admin", f"127.0.0.1:{busy.getsockname()[1]}")
    assert "admin port" in said and "Address already in use" in said


class Rendered(html.parser.HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append((self.tags[-1] if self.tags else "", data))


def test_the_page_draws_its_plots_and_shows_keys_that_look_like_html_as_text(larder, tmp_path):
    server = force(start(larder, *ON))
    client = server.connect()
    for key in HOSTILE:
        client.set(key, "v")
    for _ in range(137):
        assert client.ask("delete_tag t") == b"OK"

    def has_history():
        for number, key in enumerate(HOSTILE * 20):
            client.get(key)
            client.get(number)
        return fetch(server, "/status.json")[1].count('"at"') >= 3
    wait_until(has_history, "points to plot")

    browser = shutil.which("chromium") or "chromium-browser"
    page = Rendered(output_of(
        browser, "--headless", "--disable-gpu", "--no-first-run", "--disable-quic",
        "--disable-background-networking", "--disable-component-update", "--disable-sync",
        *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={tmp_path}/profile",
        "--dump-dom", f"http://127.0.0.1:{server.admin}/"))
    assert all(("td", key) in page.texts for key in HOSTILE)
    assert ("dt", "Tags purged") in page.texts and ("dd", "137") in page.texts
    assert ("th", "Dictionaries") in page.texts and any(
        tag == "td" and re.fullmatch(r"\d+\.\d\d×", text) for tag, text in page.texts)
    assert ("title", "larder") in page.texts and ("td", "default") in page.texts
    assert (page.tags.count("svg"), page.tags.count("script"), "img" in page.tags) == (4, 2, False)


@pytest.mark.parametrize("guard", [None, "-X", "-Y"])
def test_the_port_gives_away_no_keys_where_they_are_guarded(larder, tmp_path, guard):
    (tmp_path / "users").write_text("user:password\n")
    server = start(larder, *{None: [], "-X": ["-X"], "-Y": ["-Y", tmp_path / "users"]}[guard])
    client = server.connect()
    assert client.set("login", "user password") == b"STORED"
    for _ in range(50):
        client.get("secret-key")
    pages = [fetch(server, path)[1] for path in ("/", "/status.json", "/metrics")]
    assert any("secret-key" in page for page in pages) == (guard is None)
    assert client.ask("stats hotkeys").startswith(b"CLIENT_ERROR") == (guard == "-X")


def test_hot_keys_stand_out_in_order_and_fade(larder):
    server = larder()
    client, choose = server.connect(), random.Random(1)
    for _ in range(100):
        keys = ["hottest"] * 400 + [str(choose.random()) for _ in range(600)]
        choose.shuffle(keys)
        client.send("get " + " ".join(keys) + "\r\n")
        client.values()
    rates = {key: float(rate) for key, rate in client.stats("hotkeys").items()}
    first, second = list(rates)[:2]
    assert first == "hottest" and rates[first] > 5 * rates[second]
    server.advance(20)
    assert client.stats("hotkeys") == {}


def test_equally_hot_keys_do_not_hide_each_other(larder):
    client = larder().connect()
    hot = [f"hot{number}" for number in range(20)]
    for turn in range(100):
        client.send("get " + " ".join(hot + [f"cold{turn}-{key}" for key in hot]) + "\r\n")
        client.values()
    assert set(client.stats("hotkeys")) == set(hot)


def test_sizing_sees_that_a_working_set_would_fit_in_twice_the_memory(larder):
    client, choose = larder("-m", 16).connect(), random.Random(1)
    assert client.stats("sizing") == {"sampled_reads": 0}
    for turn in range(400):
        keys = {b"%d" % choose.randrange(24_000) for _ in range(500)}
        client.send(b"get " + b" ".join(keys) + b"\r\n")
        client.send(b"".join(b"set %s 0 0 1000 noreply\r\n%s\r\n" % (key, b"v" * 1000)
                             for key in keys - set(client.values())))
        if turn == 250:
            assert client.ask("stats reset") == b"RESET"
    sizing = client.stats("sizing")
    rates = [float(sizing[f"hit_rate_at_{factor}x"]) for factor in (0.25, 0.5, 1, 2, 4)]
    assert rates == sorted(rates) and rates[2] == float(client.stats()["hit_rate"])
    assert rates[0] < 0.45 < rates[2] < 0.75 < 0.9 < rates[3]
