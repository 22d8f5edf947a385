"""The load generator checks meta, binary and TLS replies as strictly as it checks text ones."""
import struct

import pytest

from programs import output_of
from test_bench_tools import KEY, complaint_of, result_of, scripted, start_load

CAS_PLACES = range(16, 24)


def packet(opcode, extras=b"", value=b"", cas=2 ** 64 - 1):
    header = struct.pack(">BBHBBHIIQ", 0x81, opcode, 0, len(extras), 0, 0, len(extras + value), 0,
                         cas)
    return header + extras + value


# The options of one request, and its right reply. A value of 20 bytes is just its key.
EXCHANGES = {
    "meta get": ("--protocol meta", b"VA 20 f0\r\n" + KEY + b"\r\n"),
    "meta set": ("--protocol meta --sets 100", b"HD\r\n"),
    "binary get": ("--protocol binary", packet(0, bytes(4), KEY)),
    "binary set": ("--protocol binary --sets 100", packet(1)),
}


def answered(options, reply, outcome_of):
    with scripted(f"--count 1 --size 20 {options}") as (load, peer):
        peer.read(1)
        peer.send(reply)
        return outcome_of(load)


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_a_change_to_any_byte_but_the_cas_value_is_caught(exchange):
    options, right = EXCHANGES[exchange]
    assert answered(options, right, result_of)["hits"] == ("get" in exchange)
    for place in range(len(right)):
        if "binary" not in exchange or place not in CAS_PLACES:
            wrong = right[:place] + bytes([right[place] ^ 1]) + right[place + 1:]
            assert "wrong reply" in answered(options, wrong, complaint_of), place


def test_a_cas_value_of_zero_is_caught():
    reply = packet(1, cas=0)
    assert "wrong reply" in answered("--protocol binary --sets 100", reply, complaint_of)


@pytest.mark.parametrize("tls", [0, 1])
@pytest.mark.parametrize("protocol", ["text", "meta", "binary"])
def test_what_it_writes_to_the_daemon_is_read_back(larder, tmp_path, protocol, tls):
    identity = tmp_path / "identity"
    identity.write_text(output_of(
        "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
        "-nodes", "-keyout", "-", "-subj", "/CN=localhost"))
    server = larder(*(["-Z", "-o", f"ssl_chain_cert={identity}"] if tls else []))
    options = (f"--protocol {protocol} --tls {tls} --keys 200 --count 200 --sequential 1 "
               "--size 20 --max-size 200000 --depth 50 --connections 2")
    assert result_of(start_load(server.port, options + " --sets 100"))["operations"] == 200
    assert result_of(start_load(server.port, options))["hits"] == 200
