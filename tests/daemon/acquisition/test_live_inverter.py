"""The live inverter against its real worker process."""

import contextlib
import json
import os
import sys

import psutil
import pytest

from emdaq.acquisition import live_inversion as live
from emdaq.acquisition.live_inversion import LiveInverter
from emdaq_dsp.earth.layers import Layers
from emdaq_dsp.hem.inversion import HemAdapter
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.rmt.inversion import RmtAdapter
from tests.dsp.soundings import flat_flight, rmt
from tests.programs import background
from tests.waiting import wait_until

EARTH = Layers([30, 100], [10])


def worker_of(pid):
    for child in psutil.Process(pid).children():
        with contextlib.suppress(psutil.Error):
            if "emdaq.acquisition.inversion_worker" in child.cmdline():
                return child
    return None


@pytest.fixture
def station():
    stored, told = [], []
    with contextlib.closing(LiveInverter()) as inverter:
        run = inverter.subscribe(
            RmtAdapter(), InversionSettings(), lambda new: stored.extend(map(json.loads, new)), told.append
        )
        yield run, stored, told
    assert worker_of(os.getpid()) is None


def test_a_killed_worker_is_replaced_and_revisions_replace_models(station):
    run, stored, told = station
    run.offer([rmt(EARTH, "1")])
    wait_until(lambda: stored)
    worker = worker_of(os.getpid())
    assert sys.platform == "win32" or worker.nice() >= min(psutil.Process().nice() + 10, 19)
    worker.kill()
    run.offer([rmt(EARTH, "2", replaces="1")])
    wait_until(lambda: len(stored) == 2)
    run.finish()
    assert [(model["id"], model.get("replaces")) for model in stored] == [
        ("1.model", None),
        ("2.model", "1.model"),
    ]
    assert told == []


def test_a_stalled_worker_costs_only_hem_models_and_says_how_many(station):
    run, stored, told = station
    worker = wait_until(lambda: worker_of(os.getpid()))
    worker.suspend()
    flight = run.inverter.subscribe(HemAdapter(), run.settings, run.store, told.append)
    run.offer([rmt(EARTH, "r")])
    flight.offer(flat_flight(400))
    assert "fell behind" in told[0]
    worker.resume()
    wait_until(lambda: not flight.waiting)
    flight.finish()
    assert [model["sources"][0] for model in stored] == ["r", *map(str, range(301, 401))]
    assert told[-1].startswith("300 sounding(s) have no model")


def test_the_end_of_a_run_does_not_wait_for_ever(station, monkeypatch):
    run, stored, told = station
    monkeypatch.setattr(live, "LAST_SOUNDINGS_S", 0.1)
    wait_until(lambda: worker_of(os.getpid())).suspend()
    run.offer([rmt(EARTH, "1"), rmt(EARTH, "2")])
    run.finish()
    assert stored == []
    assert told[-1].startswith("2 sounding(s) have no model, as the run ended first")


def test_the_worker_dies_with_a_killed_daemon(tmp_path):
    code = (
        "from emdaq.acquisition.inversion_worker import Worker; import time; held = Worker(); time.sleep(100)"
    )
    with background([sys.executable, "-c", code], tmp_path / "log") as daemon:
        worker = wait_until(lambda: worker_of(daemon.pid))
        daemon.kill()

        def gone():
            with contextlib.suppress(psutil.NoSuchProcess):
                return worker.status() == psutil.STATUS_ZOMBIE
            return True

        wait_until(gone)


def test_a_few_revisions_share_a_batch_with_new_samples():
    batches, (old, new) = [], flat_flight(2)
    with contextlib.closing(LiveInverter()) as inverter:
        run = inverter.subscribe(HemAdapter(), InversionSettings(), batches.append, print)
        run.offer([old.model_copy(update={"replaces": "0"}), new])
        wait_until(lambda: batches)
    assert [json.loads(model)["id"] for model in batches[0]] == ["2.model", "1.model"]
