"""Starts the real memcached, for tests that compare larder with it.

LARDER_TEST_MEMCACHED names the program to use instead of the memcached in PATH.
"""
import os
import subprocess

from harness import Client, wait_until

FLAGS = "-u root -l 127.0.0.1 -p -1 -t 1 -o no_lru_maintainer,no_lru_crawler".split()


class Memcached:
    """A fresh memcached for the length of a `with`. Version 1.6.45 has `patch_level` 45."""

    def __init__(self, folder, *flags):
        self.ports = folder / "memcached-ports"
        self.command = [os.environ.get("LARDER_TEST_MEMCACHED", "memcached"), *FLAGS, *flags]
        self.clients = []

    def __enter__(self):
        environment = {**os.environ, "MEMCACHED_PORT_FILENAME": str(self.ports)}
        self.process = subprocess.Popen(self.command, env=environment)
        try:
            wait_until(self.ports.exists, "memcached")
            self.port = int(self.ports.read_text().split()[2])
            self.address = ("127.0.0.1", self.port)
            self.patch_level = int(self.connect().ask("version").split(b".")[2])
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        for client in self.clients:
            client.close()

    def connect(self):
        self.clients.append(Client(self.address))
        return self.clients[-1]
