"""These tests compare this daemon with the last release's. `make test-compatibility` runs them."""
import contextlib
import itertools
import os

import pytest

from harness import BUILD, Larder


@pytest.fixture
def programs():
    """The release's daemon and this one."""
    return os.environ["LARDER_TEST_RELEASE"], BUILD / "larder-debug"


@pytest.fixture
def start(tmp_path):
    """start(program, *flags, config=...) starts a daemon, which is stopped after the test."""
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:
        def start(program, *flags, **options):
            server = Larder(tmp_path / f"larder{next(numbers)}", *flags, program=program, **options)
            stack.callback(server.stop)
            return server
        yield start
