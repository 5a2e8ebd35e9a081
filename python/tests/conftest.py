import contextlib

import pytest
import rejoin
from support import Backend, Proxy, serving


@pytest.fixture(scope="session")
def backend():
    with Backend() as server:
        yield server
        server.shutdown()


@pytest.fixture(scope="session")
def url(backend):
    with serving("--demo", "--backend", f"ai={backend.url}") as address:
        yield address


@pytest.fixture
def client(url):
    with rejoin.Client(url) as each:
        yield each


@pytest.fixture
def proxy(url):
    with contextlib.closing(Proxy(url)) as each:
        yield each
