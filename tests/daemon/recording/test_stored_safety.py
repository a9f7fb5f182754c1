"""The permit and the duty history, as a restart finds them."""

import json
import time

import pytest

from emdaq.hardware.duty import StoredDutyCycle
from emdaq.hardware.limits import Limits
from emdaq.recording.permit import Rights
from emdaq.recording.persistent_state import PersistentState

LIMITS = Limits(max_current_a=1, max_voltage_v=1, max_duty=0.1, duty_window_s=1e8)
UNFINISHED = {
    "run": "0001",
    "name": None,
    "plan": "ab",
    "preset": None,
    "done": 3,
    "site": None,
    "flight": None,
}


async def reopened(folder):
    state = PersistentState(folder, "mmr")
    await state.flush()
    return state


@pytest.mark.parametrize(("latched", "rights"), [(None, Rights.SELF_START), ("emergency stop", Rights.NONE)])
async def test_a_state_file_with_no_permit_beside_it_keeps_its_meaning(tmp_path, latched, rights):
    (tmp_path / "mmr.state.json").write_text(json.dumps({"latched": latched, "unfinished": UNFINISHED}))
    await reopened(tmp_path)
    state = await reopened(tmp_path)
    assert (state.latched, state.permit.rights, state.unfinished.model_dump()) == (
        latched,
        rights,
        UNFINISHED,
    )


@pytest.mark.parametrize("content", [b"", b"may be", b"\xff\xfe", b"may be armed\nmay start"])
async def test_a_damaged_permit_latches(tmp_path, content):
    (tmp_path / "mmr.permit").write_bytes(content)
    state = await reopened(tmp_path)
    assert (state.permit.rights, "reset" in state.latched) == (Rights.NONE, True)


async def test_a_step_that_a_crash_cut_off_counts_until_its_timer(tmp_path):
    await StoredDutyCycle(LIMITS, tmp_path / "duty.json").store_step(1e-9)
    assert StoredDutyCycle(LIMITS, tmp_path / "duty.json").used_s(time.monotonic()) == pytest.approx(
        0, abs=1e-6
    )


def test_time_with_no_power_is_not_counted_as_rest(tmp_path):
    saved_s = time.monotonic() + 1e9  # by the steady clock of an earlier boot
    history = {"saved_s": saved_s, "intervals_s": [[saved_s - 70, saved_s - 30]]}
    (tmp_path / "duty.json").write_text(json.dumps(history))
    assert StoredDutyCycle(LIMITS, tmp_path / "duty.json").used_s(time.monotonic()) == pytest.approx(40)


def test_an_unreadable_history_counts_as_all_the_duty(tmp_path):
    (tmp_path / "duty.json").write_text("{")
    duty = StoredDutyCycle(LIMITS, tmp_path / "duty.json")
    assert duty.used_s(time.monotonic()) == pytest.approx(duty.allowed_s)
