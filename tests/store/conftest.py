import pytest

from tests.store.servers import SERVERS, running_server


@pytest.fixture(params=SERVERS)
def server(request):
    if not SERVERS[request.param]:
        pytest.skip("redis-server is not installed")
    with running_server(SERVERS[request.param]) as server:
        yield server
