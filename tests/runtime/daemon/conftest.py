import pytest

from tests.runtime.daemon.support import Client, Service


@pytest.fixture
def service(tmp_path):
    """Makes services, and kills those that the test left running."""
    made = []

    def make(*args, **options):
        made.append(Service(tmp_path, *args, **options))
        return made[-1]

    yield make
    for each in made:
        if hasattr(each, "process"):
            each.kill()


@pytest.fixture
def client():
    made = []

    def make(*args, **options):
        made.append(Client(*args, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()
