"""Logging in: -Y for the text and meta protocols, and -S for the binary one."""
import pylibmc
import pytest

from binary import Binary, Op, Status, packet
from origin import Origin
from programs import is_closed, output_of, refusal

PASSWORD = "open:se same"


@pytest.fixture
def users(tmp_path):
    (tmp_path / "users").write_text(f"ada:{PASSWORD}\r\nbob:hunter2\n")
    return tmp_path / "users"


@pytest.fixture
def origin():
    with Origin() as origin:
        origin.script("/k", "loaded")
        yield origin


@pytest.fixture
def text_server(larder, users, origin):
    return larder("-vv", "-A", "-Y", users, "--upstream", origin.url())


@pytest.fixture
def sasl_server(larder, users, origin):
    return larder("-vv", "-S", "--upstream", origin.url(), env={"MEMCACHED_SASL_PWDB": str(users)})


def test_nothing_is_served_or_loaded_before_a_text_login(text_server, origin):
    client = text_server.connect()
    for command in ["get k", "gat 0 k", "mg k v", "ms k 1\r\nx", "add k 0 0 1\r\nx", "me k",
                    "delete k noreply", "refresh k", "stats", "watch", "flush_all", "shutdown",
                    "lru_crawler metadump all", "version", packet(Op.GET, "k")]:
        assert client.ask(command) == b"CLIENT_ERROR unauthenticated", command
    assert origin.count() == 0
    client.send(f"set any 0 0 {len(PASSWORD) + 4}\r\nada {PASSWORD}\r\nget k any\r\n")
    assert client.line() == b"STORED"
    assert client.values() == {b"k": b"loaded"}
    assert text_server.connect().ask("get k") == b"CLIENT_ERROR unauthenticated"


@pytest.mark.parametrize("token", ["ada hunter2", "ada open", f"ada {PASSWORD}x", "ada ", " ", "",
                                   f"eve {PASSWORD}", "ada " + "x" * 4000])
def test_a_wrong_text_login_opens_nothing(text_server, token):
    client = text_server.connect()
    assert client.set("any", token).startswith(b"CLIENT_ERROR")
    assert client.ask("get k") == b"CLIENT_ERROR unauthenticated"


def test_a_password_reaches_no_log_stat_or_watcher(text_server):
    watcher, client = text_server.connect(), text_server.connect()
    watcher.set("any", "bob hunter2")
    assert watcher.ask("watch mutations fetchers") == b"OK"
    client.set("any", "bob hunter3")
    client.set("any", "bob hunter2")
    client.set("later", "v")
    assert b"key=later" in watcher.line()
    stats = client.stats()
    assert (stats["auth_cmds"], stats["auth_errors"]) == (3, 1)
    assert "hunter" not in text_server.log() + str(client.stats("settings"))


@pytest.mark.parametrize("opcode", [Op.GET, Op.GETKQ, Op.DELETE, Op.STAT])
def test_nothing_is_served_or_loaded_before_a_sasl_login(sasl_server, origin, opcode):
    client = Binary(sasl_server.connect())
    assert client.login("ada", "hunter2") == Status.AUTH_ERROR
    assert client.ask(opcode, "k").status == Status.AUTH_ERROR
    assert is_closed(client.client)
    assert origin.count() == 0
    assert "hunter2" not in sasl_server.log()


def test_sasl_leaves_no_way_in_by_text(sasl_server):
    client = sasl_server.connect()
    client.send("get k\r\n" * 4)
    assert is_closed(client)


def test_sasl_is_plain_in_one_step(sasl_server):
    client, token = Binary(sasl_server.connect()), "\0bob\0hunter2"
    assert client.ask(Op.SASL_LIST).value == b"PLAIN"
    assert client.ask(Op.SASL_AUTH, "X" * 40, token).status == Status.INVALID
    for attempt in [(Op.SASL_AUTH, "CRAM-MD5", token), (Op.SASL_STEP, "PLAIN", token),
                    (Op.SASL_AUTH, "PLAIN", "bob"), (Op.SASL_AUTH, "PLAIN", ""),
                    (Op.SASL_AUTH, "PLAIN", token * 1000)]:
        assert client.ask(*attempt).status == Status.AUTH_ERROR
    assert client.login("ada", PASSWORD) == Status.OK
    assert client.get("k") == b"loaded"


def test_real_clients_log_in_with_sasl(sasl_server):
    address = f"127.0.0.1:{sasl_server.port}"
    assert pylibmc.Client([address], binary=True, username="bob",
                          password="hunter2").get("k") == b"loaded"
    assert output_of("ruby", "-rdalli", "-e", f"""
        Dalli.logger.level = Logger::ERROR
        print Dalli::Client.new('{address}', username: 'bob', password: 'hunter2',
                                socket_timeout: 30).get('k')""") == "loaded"


def test_a_reload_changes_the_passwords(text_server, users):
    users.write_text("bob:changed\n")
    assert "reloaded" in text_server.reload()
    client = text_server.connect()
    assert client.set("any", "bob hunter2") == b"CLIENT_ERROR authentication failure"
    assert client.set("any", "bob changed") == b"STORED"


@pytest.mark.parametrize("content, cause", [
    ("", "no user:password line"), ("ada:x\nhunter2\n", ":2: expected user:password"),
    (":hunter2\n", ":1: expected user:password")])
def test_a_bad_credentials_file_stops_the_start(users, content, cause):
    users.write_text(content)
    message = refusal("-Y", users)
    assert cause in message and "hunter2" not in message


def test_no_listener_may_sidestep_the_login(users):
    assert "no way to log in" in refusal("-Y", users, "-l", "proto[binary]:127.0.0.1")
