import pytest
from hypothesis import HealthCheck, settings

from testbed.support import Mosquitto
from tests.known_misses import KNOWN_MISSES

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=50, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if reason := KNOWN_MISSES.get(item.name):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError))


@pytest.fixture
def mosquitto(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("mosquitto")) as broker:
        yield broker
