from functools import partial

import pytest

from tests.helpers import client_for
from tests.rest_framework.harness import serve


@pytest.fixture
def api_client(world):
    return client_for(world.ann)


@pytest.fixture
def serve_viewset(settings):
    return partial(serve, settings)
