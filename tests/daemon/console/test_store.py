import itertools
import json

import pytest

from emdaq.console.store import MAX_SERIES_POINTS, MAX_SOUNDINGS, Survey
from emdaq.survey.registry import method_named

HEM, RMT = method_named("hem").view, method_named("rmt").view


def sample(number, **fields):
    return {"type": "hem.sample", "id": f"r.{number}", "run": "r", "time_s": number / 10, **fields}


def held(survey, kind):
    return list(survey.changes({})[kind]["records"].values())


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_only_the_last_revision_stands_whatever_the_order_and_however_often_they_come(order):
    chain = [{"id": "r.1"}, {"id": "r.2", "replaces": "r.1"}, {"id": "r.3", "replaces": "r.2"}]
    survey, marks, copy = Survey(HEM), {}, {}
    for number in order * 2:
        survey.add({"type": "tem.sounding", **chain[number]})
        if news := survey.changes(marks).get("tem.sounding"):
            copy = news["records"] if news["whole"] else copy | news["records"]
    assert list(copy) == ["r.3"]


def test_an_hour_of_flight_stays_small_and_keeps_its_lowest_moment_and_its_marks():
    survey = Survey(HEM)
    for provisional in (True, False, True):  # the last as a replay would
        for number in range(36_000):
            odd = {"height_m": 7.0, "fiducial": "mast"} if number == 12_345 else {"height_m": 30.0}
            survey.add(sample(number, provisional=provisional, **odd))
    kept = held(survey, "hem.sample")
    assert MAX_SERIES_POINTS / 2 <= len(kept) <= MAX_SERIES_POINTS
    assert not any(record["provisional"] for record in kept)
    (marked,) = [record for record in kept if "fiducials" in record]
    assert (marked["fiducials"], marked["height_range_m"]) == (["mast"], [7.0, 30.0])
    assert marked["time_s"] == pytest.approx(1234.5, abs=3.2)


def test_a_reader_is_sent_only_what_is_new():
    survey, marks = Survey(HEM), {}
    survey.add(sample(1))
    survey.changes(marks)
    assert survey.changes(marks) == {}
    survey.add(sample(2))
    news = json.loads(json.dumps(survey.changes(marks)))["hem.sample"]
    assert (news["whole"], [record["time_s"] for record in news["records"].values()]) == (False, [0.2])


def test_the_oldest_soundings_give_way_and_are_counted():
    survey, count = Survey(RMT), 3 * MAX_SOUNDINGS
    for number in range(count):
        survey.add({"type": "rmt.sounding", "id": f"r.{number}"})
    news = survey.changes({})["rmt.sounding"]
    assert len(news["records"]) <= MAX_SOUNDINGS
    assert list(news["records"]) == [f"r.{number}" for number in range(news["left_out"], count)]
