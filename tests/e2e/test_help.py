"""help, as someone in telnet sees it. test_protocol_docs.py checks that it lists every command."""


def help_lines(client, command="help"):
    client.send(command + "\r\n")
    return [line.decode() for line in iter(client.line, b"END")]


def test_the_commands_are_in_order_and_fit_a_terminal(client):
    lines = help_lines(client)
    names = [line.split()[0] for line in lines]
    assert {"get", "mg", "delete_prefix", "help"} <= set(names)
    assert names == sorted(set(names))
    assert max(map(len, lines)) < 80


def test_one_command_can_be_asked_for(client):
    [line] = help_lines(client, "help touch")
    assert line.split() == "touch <key> <ttl> Set a lifetime".split()
    assert client.ask("help touc") == b"CLIENT_ERROR no such command; help lists them"


def test_noreply_silences_it(client):
    assert client.ask("help noreply\r\nmn") == b"MN"


def test_it_needs_a_login_like_any_command(larder, tmp_path):
    (tmp_path / "logins").write_text("user:secret\n")
    client = larder("-Y", tmp_path / "logins").connect()
    assert client.ask("help") == b"CLIENT_ERROR unauthenticated"
