from functools import partial

import pytest

from tests.rest_framework import harness


@pytest.fixture
def api(w):
    return harness.client_for(w.ann)


@pytest.fixture
def serve(settings):
    return partial(harness.serve, settings)
