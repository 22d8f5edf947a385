"""How larder reaches PostgreSQL: libpq's options, several hosts, failover and closed sessions."""
import contextlib
import os
import pwd
import socket
import tempfile
from pathlib import Path

import pytest

from harness import Larder, wait_until
from origin import Listener
from upstreams import PASSWORD, USER, PostgreSQL, Relay, assert_load_fails

pytest_plugins = ["upstreams"]

SESSIONS = "FROM pg_stat_activity WHERE application_name = 'larder'"
LOGIN = {"PGUSER": USER, "PGPASSWORD": PASSWORD, "PGDATABASE": "postgres"}
PORT_QUERY = "SELECT current_setting('port') WHERE $1 <> ''"
# A write that was applied twice would leave two rows.
WRITES = """write_through = yes
delete_through = no
write_query = INSERT INTO history (id, value) VALUES ($1, $2)"""


def cache(url, query=PORT_QUERY, settings=""):
    return f"[cache default]\nupstream = {url}\nquery = {query}\n{settings}"


def url_of(*ports, options=""):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://{hosts}/?sslmode=disable{options}"


def start_history(server):
    server.sql("CREATE TABLE history (number serial, id text, value text)")


def history(server):
    return server.sql("SELECT string_agg(value, ' ' ORDER BY number) FROM history")


def set_read_only(server, state):
    server.sql(f"ALTER SYSTEM SET default_transaction_read_only = {state}; SELECT pg_reload_conf()")
    wait_until(lambda: server.sql("SHOW transaction_read_only") == state, "the new setting")


@contextlib.contextmanager
def read_only(server):
    set_read_only(server, "on")
    try:
        yield
    finally:
        set_read_only(server, "off")


class SecondPostgreSQL(PostgreSQL):
    pass


@pytest.fixture
def second(emptied):
    return emptied(SecondPostgreSQL)


@pytest.fixture
def closed_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@pytest.mark.parametrize("source", ["variable", "service in the URL", "service in a variable"])
def test_the_users_options_apply_beside_the_statement_timeout(
        loading, postgresql, tmp_path, source):
    services = tmp_path / "services"
    services.write_text(f"[shop]\nhost=localhost\nport={postgresql.port}\n"
                        "options=-c search_path=blue\n")
    url, variables = {
        "variable": ("postgresql://", {"PGHOST": "localhost", "PGPORT": str(postgresql.port),
                                       "PGOPTIONS": "-c search_path=blue"}),
        "service in the URL": ("postgresql://?service=shop", {}),
        "service in a variable": ("postgresql://", {"PGSERVICE": "shop"}),
    }[source]
    client = loading(cache(url, "SELECT current_setting($1)", "load_timeout = 77s"),
                     env={**LOGIN, **variables, "PGSERVICEFILE": str(services)}).connect()
    assert client.get("search_path") == b"blue"
    assert client.get("statement_timeout") == b"77s"


@pytest.mark.parametrize("in_url, variable, timeout", [
    ("", "-c statement_timeout=9s", b"9s"), ("&options=", "-c statement_timeout=9s", b"0")])
def test_the_statement_timeout_can_be_replaced(loading, postgresql, in_url, variable, timeout):
    config = cache(url_of(postgresql.port, options=in_url), "SELECT current_setting($1)")
    client = loading(config, env={**LOGIN, "PGOPTIONS": variable}).connect()
    assert client.get("statement_timeout") == timeout


def test_a_missing_service_is_named_and_looked_for_again(loading, postgresql, tmp_path):
    services = tmp_path / "services"
    services.write_text("")
    server = loading(cache("postgresql://?service=shop"),
                     env={**LOGIN, "PGSERVICEFILE": str(services)})
    assert_load_fails(server, "a", 'service "shop" not found')
    services.write_text(f"[shop]\nhost=127.0.0.1\nport={postgresql.port}\n")
    assert int(server.connect().get("b")) == postgresql.port


def test_a_demand_for_kerberos_is_not_dropped(loading, postgresql, tmp_path):
    variables = {**LOGIN, "PGGSSENCMODE": "require", "KRB5CCNAME": f"FILE:{tmp_path}/none"}
    assert_load_fails(loading(cache(url_of(postgresql.port)), env=variables), "k", "GSSAPI")


def test_a_home_that_cannot_be_searched_does_not_turn_tls_off(loading, postgresql, tmp_path):
    home = tmp_path / "home"
    home.mkdir(0)
    # Without these two capabilities, root is kept out of a folder as anyone else is.
    unprivileged = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    query = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid() AND $1 <> ''"
    server = loading(cache(postgresql.url(path="/postgres"), query), env={"HOME": str(home)},
                     through=unprivileged if os.getuid() == 0 else ())
    assert server.connect().get("k") == b"true"
    home.rmdir()


@pytest.mark.parametrize("home_is_own", [False, True])
def test_home_goes_with_the_user(postgresql, home_is_own):
    """libpq names the place where it looked for the root certificate."""
    home = str(postgresql.folder) if home_is_own else "/"
    stays = home_is_own or os.getuid() != 0  # only root becomes another user
    expected = home if stays else pwd.getpwnam("nobody").pw_dir
    url = postgresql.url(path="/postgres?sslmode=verify-full")
    config = cache(url, settings="on_error = error")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o711)
        # The daemon writes its ports there after it has become nobody.
        mask = os.umask(0)
        try:
            server = Larder(Path(folder) / "larder", "-u", "nobody", config=config,
                            env={"HOME": home})
        finally:
            os.umask(mask)
        try:
            assert_load_fails(server, "k", f'"{expected}/.postgresql/root.crt"')
        finally:
            server.stop()


def test_a_host_that_is_down_is_passed_over(loading, postgresql, closed_port):
    server = loading(cache(url_of(closed_port, postgresql.port)), env=LOGIN)
    assert int(server.connect().get("k")) == postgresql.port


def test_a_silent_host_is_passed_over_and_remembered(loading, postgresql):
    class Silent(Listener):
        def serve(self, peer, number):
            while peer.recv(1 << 16):
                pass

    with Silent() as silent:
        url = url_of(silent.port, postgresql.port, options="&connect_timeout=1")
        client = loading(cache(url, settings="load_timeout = 1m"), env=LOGIN).connect()
        assert int(client.get("a")) == postgresql.port
        postgresql.sql(f"SELECT pg_terminate_backend(pid, 10000) {SESSIONS}")
        assert int(client.get("b")) == postgresql.port
        assert silent.connections == 1


def test_the_cause_comes_from_the_host_that_answered(loading, postgresql, closed_port):
    url = url_of(postgresql.port, closed_port, options="&target_session_attrs=standby")
    assert_load_fails(loading(cache(url), env=LOGIN), "k", "not in hot standby")


def test_target_session_attrs_chooses_the_host(loading, postgresql, second):
    with read_only(second):
        for kind, first, last, chosen in [("read-only", postgresql, second, second),
                                          ("read-write", second, postgresql, postgresql),
                                          ("prefer-standby", postgresql, second, postgresql),
                                          ("any", second, postgresql, second)]:
            url = url_of(first.port, last.port, options=f"&target_session_attrs={kind}")
            assert int(loading(cache(url), env=LOGIN).connect().get("k")) == chosen.port, kind


def test_loads_leave_a_host_that_has_changed_its_role(loading, postgresql, second):
    url = url_of(postgresql.port, second.port, options="&target_session_attrs=read-write")
    client = loading(cache(url), env=LOGIN).connect()
    assert int(client.get("a")) == postgresql.port
    with read_only(postgresql):
        client.get("b")  # the server reports its new role with a reply
        assert int(client.get("c")) == second.port


@pytest.mark.parametrize("options", ["", "&target_session_attrs=read-write"])
def test_no_write_fails_when_another_host_becomes_the_primary(loading, postgresql, second, options):
    for server in postgresql, second:
        start_history(server)
    url = url_of(postgresql.port, second.port, options=options)
    client = loading(cache(url, settings=WRITES), env=LOGIN).connect()
    assert client.set("k", "1") == b"STORED"
    with read_only(postgresql):
        assert client.set("k", "2") == client.set("k", "3") == b"STORED"
    assert (history(postgresql), history(second)) == ("1", "2 3")


def test_loads_go_on_while_no_host_is_the_primary(loading, postgresql, closed_port):
    start_history(postgresql)
    config = cache(url_of(closed_port, postgresql.port), settings=WRITES + "\nbreaker_failures = 1")
    client = loading(config, env=LOGIN).connect()
    with read_only(postgresql):
        for _ in range(3):
            assert client.set("k", "refused").startswith(b"SERVER_ERROR")
        assert int(client.get("other")) == postgresql.port


@pytest.mark.parametrize("sslmode", ["disable", "require"])
def test_no_write_fails_or_repeats_after_its_session_was_ended(loading, postgresql, sslmode):
    start_history(postgresql)
    url = postgresql.url(path=f"/postgres?sslmode={sslmode}")
    client = loading(cache(url, settings=WRITES)).connect()
    for number in range(5):
        assert client.set("k", str(number)) == b"STORED"
        postgresql.sql(f"SELECT pg_terminate_backend(pid) {SESSIONS}")
    assert history(postgresql) == "0 1 2 3 4"


def test_nothing_fails_after_an_idle_session_timed_out(loading, postgresql):
    start_history(postgresql)
    client = loading(cache(url_of(postgresql.port), settings=WRITES),
                     env={**LOGIN, "PGOPTIONS": "-c idle_session_timeout=300"}).connect()
    for number in range(2):
        assert client.set("k", str(number)) == b"STORED"
        wait_until(lambda: postgresql.sql(f"SELECT count(*) {SESSIONS}") == "0", "the timeout")
    assert int(client.get("other")) == postgresql.port
    assert history(postgresql) == "0 1"


def test_a_write_survives_a_close_that_shows_only_once_it_is_sent(loading, postgresql):
    start_history(postgresql)
    with Relay(postgresql.port) as relay:
        client = loading(cache(url_of(relay.port), settings=WRITES), env=LOGIN).connect()
        assert client.set("k", "1") == b"STORED"
        relay.refusals.append(b"INSERT")
        assert client.set("k", "2") == b"STORED"
        assert relay.connections == 2
    assert history(postgresql) == "1 2"


def test_a_write_whose_reply_was_lost_is_not_applied_again(loading, postgresql):
    start_history(postgresql)
    with Relay(postgresql.port) as relay:
        client = loading(cache(url_of(relay.port), settings=WRITES), env=LOGIN).connect()
        assert client.set("k", "first") == b"STORED"
        gate = relay.hold("second")
        client.send("set k 0 0 6\r\nsecond\r\n")
        gate.wait_for()
        relay.cut_after = 0
        gate.open()
        assert client.line().startswith(b"SERVER_ERROR")
        assert relay.connections == 1
    assert history(postgresql) == "first second"
