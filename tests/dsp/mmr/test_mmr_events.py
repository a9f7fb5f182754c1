import json
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from emdaq_dsp.errors import InputError
from emdaq_dsp.mmr.events import baseline_event, close_event, discard_event, step_event
from emdaq_dsp.mmr.processor import MmrProcessor
from emdaq_dsp.stream import Block, Event
from tests.dsp.blocks import assert_same
from tests.dsp.mmr.mmr_record import (
    CHANNELS,
    MEASURED,
    SETUP,
    STREAM,
    process,
    read,
    readings,
    record,
    schedule,
    settings,
)

SAMPLES = record(8)


def step(number, setup=SETUP):
    return step_event(setup, ("normal", "reverse")[number % 2], 3000 * number, 3000 * (number + 1))


def block(number):
    return Block(3000 * number, SAMPLES[3000 * number : 3000 * (number + 1)], STREAM)


def take(processor, *numbers, setup=SETUP):
    return [out for k in numbers for out in processor.mark(step(k, setup)) + processor.feed(block(k))]


@pytest.fixture
def processor():
    return MmrProcessor(settings(), STREAM)


def test_stacking_by_events_equals_a_schedule(processor):
    progress = take(processor, *range(8))
    assert [each.steps_done for each in progress] == list(range(1, 9))
    assert np.isnan(progress[0].worst_error_nt_per_a)
    assert progress[7].worst_error_nt_per_a == pytest.approx(progress[1].worst_error_nt_per_a / 2, rel=0.3)
    assert progress[0].current_a == pytest.approx(0.2, rel=1e-3)
    closed = processor.mark(close_event(24000))
    assert max(closed[0].error_nt_per_a) == progress[7].worst_error_nt_per_a
    assert_same(progress + closed, process(SAMPLES, 8))
    assert processor.finish() == []


def test_a_close_waits_for_its_samples_and_outlives_a_discard(processor):
    for event in (step(0), step(1), close_event(0), step(2), discard_event(0)):
        assert processor.mark(event) == []
    assert_same(processor.feed(Block(0, SAMPLES, STREAM)), process(SAMPLES))
    assert processor.finish() == []


def test_a_step_lost_in_a_gap_still_gives_progress(processor):
    processor.mark(step(0))
    (progress,) = processor.feed(block(1))
    assert (progress.steps_done, progress.flags) == (1, ["gap"])
    assert processor.mark(close_event(6000))[0].worth_repeating


def test_discard_forgets_done_and_open_steps(processor):
    take(processor, 0)
    processor.mark(step(1))
    processor.feed(Block(3000, SAMPLES[3000:4000], STREAM))
    assert processor.mark(discard_event(4000)) + processor.mark(close_event(4000)) == []
    assert [each.steps_done for each in take(processor, 2, 3)] == [1, 2]
    (reading,) = processor.mark(close_event(12000))
    assert (reading.id, reading.steps, reading.time_s, reading.flags) == ("1", 2, 9, [])


def test_steps_left_open_by_a_crash_give_a_reading(processor):
    take(processor, 0)
    assert processor.mark(Event("fiducial", 3000)) == []
    assert [reading.flags for reading in processor.finish()] == [["missing_polarity"]]


def test_an_interrupted_reading_is_timed_by_the_samples_that_it_got(processor):
    processor.mark(step_event(SETUP, "normal", 0, 1_000_000))
    processor.feed(block(0))
    assert [reading.time_s for reading in readings(processor.finish())] == [1.5]


def test_repeats_and_differences(processor):
    baseline = read(record(seed=9, measured=MEASURED - [0, 1, 0]))
    spoiled = read(record()[:100])
    event = baseline_event(0, "spring", [spoiled, baseline])
    processor.mark(replace(event, data=json.loads(json.dumps(event.data, allow_nan=False))))
    take(processor, 0, 1)
    reading, difference = processor.mark(close_event(6000))
    assert (difference.baseline_run, difference.reading_id, difference.flags) == ("spring", reading.id, [])
    assert difference.difference_nt_per_a == pytest.approx([0, 1, 0], abs=0.12)
    assert difference.error_nt_per_a == pytest.approx(
        np.hypot(reading.error_nt_per_a, baseline.error_nt_per_a)
    )

    take(processor, 2, 3, setup=SETUP.model_copy(update={"b_x_m": -50.0}))
    assert [(each.type, each.replaces) for each in processor.mark(close_event(12000, True))] == [
        ("mmr.reading", None)
    ]
    take(processor, 4, 5)
    assert [each.replaces for each in processor.mark(close_event(18000, True))] == [reading.id, difference.id]
    take(processor, 6, 7)
    assert [each.replaces for each in processor.mark(close_event(24000))] == [None, None]


def test_setups_are_never_stacked_together(processor):
    take(processor, 0, 1)
    take(processor, 2, 3, setup=SETUP.model_copy(update={"sensor_depth_m": 4.0}))
    closed = readings(processor.mark(close_event(12000)))
    assert [(each.sensor_depth_m, each.steps) for each in closed] == [(17.6, 2), (4, 2)]


def test_steps_out_of_order_or_beside_a_schedule_are_refused(processor):
    processor.mark(step(1))
    with pytest.raises(ValueError, match="out of order"):
        processor.mark(step(0))
    with pytest.raises(InputError, match="remove `schedule`"):
        MmrProcessor(settings(schedule=schedule()), STREAM).mark(step(0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"schedule": schedule()[::-1]}, "row 2 starts at 0 s, before row 1 ends at 6 s"),
        ({"schedule": [schedule()[0] | {"end_s": 0}]}, "later than start_s"),
        ({"schedule": [schedule()[0] | {"b_depth_m": 20}]}, "both at 20 m"),
        ({"frequency_hz": 100.5}, "line at 100 Hz"),
        ({"frequency_hz": 17}, "railway_hz = 0"),
        ({"frequency_hz": 425}, "a third of the sampling rate"),
        ({"channels": {"bx": {"index": 0}}}, "lacks by, bz, reference_x"),
        ({"channels": CHANNELS | {"curent_2": {"index": 8}}}, "did you mean 'current_2'"),
        ({"channels": CHANNELS | {"bx": {"index": 1}}}, "both have index 1"),
        ({"channels": CHANNELS | {"bx": {"index": 8}}}, "index 8 does not exist"),
        ({"sensors": [{"x": "bx", "y": "bx", "z": "bz"}]}, "used twice"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises((InputError, ValidationError), match=message):
        MmrProcessor(settings(**changes), STREAM)
