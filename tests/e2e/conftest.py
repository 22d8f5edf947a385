import contextlib
import itertools

import pytest

from harness import Larder


@pytest.fixture
def larder(tmp_path):
    """larder(*flags, config=..., env=...) starts a daemon, which is stopped after the test."""
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:
        def start(*flags, **options):
            server = Larder(tmp_path / f"larder{next(numbers)}", *flags, **options)
            stack.callback(server.stop)
            return server
        yield start


@pytest.fixture
def client(larder):
    """A connection to a daemon with the default settings."""
    return larder().connect()
