"""What the process takes from the system besides the memory for its entries."""
from pathlib import Path

import pytest

pytestmark = pytest.mark.release


def mappings(server):
    return Path(f"/proc/{server.process.pid}/maps").read_text().splitlines()


def test_openssl_is_loaded_only_for_a_setting_that_needs_it(larder, tmp_path):
    logins = tmp_path / "logins"
    logins.write_text("user:password\n")
    for flags, needed in ([], False), (["-Y", logins], True):
        server = larder(*flags)
        assert "reloaded" in server.reload()
        assert any("libcrypto" in line for line in mappings(server)) == needed


def test_a_growing_cache_does_not_use_up_the_kernels_mappings(larder):
    server = larder("-m", 256, "-t", 1)
    client = server.connect()
    client.fill("first", 5000, 4000)
    before = len(mappings(server))
    client.fill("more", 50_000, 4000)
    assert len(mappings(server)) - before < 25  # for a hundred chunks of 2 MiB
