from collections.abc import Iterator
from pathlib import Path

import pytest

import service


@pytest.fixture(autouse=True)
def installed() -> Iterator[None]:
    """Has the package installed before each test, and adds the journal to a failure's report."""
    if not Path(service.PACKAGE).exists():
        pytest.exit("These tests change the system, and run only in the machine of make test-vm.")
    if not Path("/usr/bin/larder").exists():
        service.run("dpkg", "--install", service.PACKAGE)
    yield
    print(service.new_journal_lines())
