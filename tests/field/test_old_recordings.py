"""Recordings of simulated ground by emdaq 0.1.0. Never make them anew: a new format gets a new folder."""

import json
import random
import shutil

import pytest

from emdaq.offline.processing import process
from emdaq.survey.registry import method_names
from tests.paths import FIXTURES
from tests.programs import emdaq, json_lines

pytestmark = pytest.mark.parametrize("method", method_names())


def published(method):
    return [json.loads(line) for line in (FIXTURES / method / "results.jsonl").read_bytes().splitlines()]


def assert_holds(found, expected):
    """Later releases may add fields, and other processors round differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (
            pytest.approx(expected, rel=1e-3, abs=0) if isinstance(expected, float) else expected
        )


def test_results_gives_what_was_published(method):
    assert json_lines(emdaq("results", FIXTURES / method)) == published(method) != []


def test_process_gives_the_same_final_results(method):
    again = [json.loads(result.model_dump_json()) for result in process(FIXTURES / method, None)]
    assert_holds(again, [result for result in published(method) if not result.get("provisional")])


def test_a_cut_or_damaged_run_of_each_method_is_still_processed(method, tmp_path, caplog):
    (path,) = shutil.copytree(FIXTURES / method, tmp_path / "copy").glob("*/raw-*.mcap")
    whole, types = path.read_bytes(), {result["type"] for result in published(method)}
    for at in random.Random(3).sample(range(100, len(whole) - 1000), 8):
        for broken in (whole[:at], whole[:at] + b"damage" + whole[at + 6 :]):
            path.write_bytes(broken)
            caplog.clear()
            assert {result.type for result in process(path.parent, None)} <= types
            assert "damaged or cut off" in caplog.text
