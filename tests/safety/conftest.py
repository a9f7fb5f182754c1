import contextlib
import sys

import pytest

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]  # the faults need /proc and prlimit


@pytest.fixture
def new_station(tmp_path):
    """Makes stations, and shows their last states and their logs if the test fails."""
    from tests.safety.station import Station

    def show(station):
        print(*(f"{name}: {system.state}" for name, system in station.systems.items()), sep="\n")
        station.log.heal()
        print(station.log.text)

    def new(folder="station", **options):
        station = stack.enter_context(Station(tmp_path / folder, **options))
        stack.callback(show, station)
        return station

    with contextlib.ExitStack() as stack:
        yield new


@pytest.fixture
def station(new_station):
    return new_station()
