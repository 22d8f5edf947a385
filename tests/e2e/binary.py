"""A small client for memcached's binary protocol.

    client = Binary(server.connect())
    client.set("k", "v")
    client.send(packet(Op.GETKQ, "k"), packet(Op.NOOP))
    replies = client.until_noop()
"""
import collections
import enum
import struct

from harness import as_bytes

HEADER = struct.Struct(">BBHBBHIIQ")
Op = enum.IntEnum("Op", """
    GET SET ADD REPLACE DELETE INCREMENT DECREMENT QUIT FLUSH GETQ NOOP VERSION GETK GETKQ APPEND
    PREPEND STAT SETQ ADDQ REPLACEQ DELETEQ INCREMENTQ DECREMENTQ QUITQ FLUSHQ APPENDQ PREPENDQ
    VERBOSITY TOUCH GAT GATQ UNASSIGNED SASL_LIST SASL_AUTH SASL_STEP GATK GATKQ""", start=0)
Response = collections.namedtuple("Response", "opcode status opaque cas extras key value")


class Status(enum.IntEnum):
    OK = 0
    NOT_FOUND = 1
    EXISTS = 2
    TOO_LARGE = 3
    INVALID = 4
    NOT_STORED = 5
    NOT_A_NUMBER = 6
    AUTH_ERROR = 0x20
    UNKNOWN_COMMAND = 0x81
    NO_MEMORY = 0x82


def packet(opcode, key=b"", value=b"", extras=b"", opaque=0, cas=0):
    key, value = as_bytes(key), as_bytes(value)
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas) + body


def store_extras(flags=0, ttl=0):
    return struct.pack(">II", flags, ttl)


class Binary:
    """Speaks over a harness.Client, which is kept as `client`."""

    def __init__(self, client):
        self.client = client

    def send(self, *packets):
        self.client.send(b"".join(packets))

    def receive(self):
        header = self.client.read(HEADER.size)
        assert len(header) == HEADER.size, f"connection closed after {header!r}"
        magic, opcode, key_size, extras_size, _, status, size, opaque, cas = HEADER.unpack(header)
        assert magic == 0x81, header
        body, key_end = self.client.read(size), extras_size + key_size
        return Response(opcode, status, opaque, cas,
                        body[:extras_size], body[extras_size:key_end], body[key_end:])

    def until_noop(self):
        """The responses that come before the next NOOP's."""
        responses = []
        while (response := self.receive()).opcode != Op.NOOP:
            responses.append(response)
        return responses

    def ask(self, *arguments, **options):
        """Takes the arguments of packet(), and returns the Response."""
        self.send(packet(*arguments, **options))
        return self.receive()

    def set(self, key, value, flags=0, ttl=0):
        return self.ask(Op.SET, key, value, store_extras(flags, ttl)).status

    def get(self, key):
        response = self.ask(Op.GET, key)
        assert response.status in (Status.OK, Status.NOT_FOUND), response
        return response.value if response.status == Status.OK else None

    def login(self, user, password):
        return self.ask(Op.SASL_AUTH, "PLAIN", f"\0{user}\0{password}").status

    def stats(self, group=""):
        self.send(packet(Op.STAT, group))
        fields = {}
        while (response := self.receive()).key:
            fields[response.key.decode()] = response.value.decode()
        assert response.status == Status.OK, response
        return fields
