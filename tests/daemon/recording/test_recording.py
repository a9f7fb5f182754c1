import json
from datetime import UTC, datetime

import numpy as np
import pytest
from mcap.reader import make_reader

from emdaq.recording.encoding import decode_block, encode_block
from emdaq.recording.log import LogWriter, Topic, read_log
from emdaq.recording.runs import new_run_folder, read_header, run_folders
from emdaq_dsp.errors import InputError
from emdaq_dsp.stream import Block, StreamFormat


def write(folder, count, rotate_bytes=10**6, header=b"{}"):
    """One chunk for each message; returns where each ends."""
    writer = LogWriter(folder, "results", header, 0, rotate_bytes)
    ends = []
    for n in range(count):
        writer.append(Topic.RESULTS, n, b"%d" % n)
        ends.append(writer.sync())
    writer.close()
    return ends


def numbers(folder, *bounds):
    chunks = read_log(folder, "results", *bounds)
    return [int(data) for entries, _ in chunks for topic, data in entries if topic == Topic.RESULTS]


@pytest.mark.parametrize("dtype", ["i2", ">i2", "i4", "f4", "f8"])
def test_a_block_comes_back_bit_for_bit(dtype):
    stream = StreamFormat(1e6 / 3, (1e-7, 2.0), (None, 10.0), (0.0, 1e-5))
    block = Block(2**40, np.arange(-5, 5).astype(dtype).reshape(2, 5).T, stream)
    back = decode_block(b"".join(encode_block(block)))
    assert (back.start, back.format, back.samples.itemsize) == (block.start, stream, block.samples.itemsize)
    assert np.array_equal(back.samples, block.samples)


def test_rotated_files_open_in_the_mcap_library(tmp_path, caplog):
    ends = write(tmp_path, 20, rotate_bytes=800)
    found = []
    for path in sorted(tmp_path.iterdir()):
        with path.open("rb") as file:
            messages = list(make_reader(file, validate_crcs=True).iter_messages())
        assert messages[0][1].topic == "run"
        found += [int(message.data) for _, channel, message in messages if channel.topic == "results"]
    assert ends[-1].file_number > 2
    assert found == numbers(tmp_path) == list(range(20))
    assert numbers(tmp_path, ends[3], ends[16]) == list(range(4, 17))
    assert not caplog.records


def test_a_file_whose_write_failed_half_way_still_opens_in_the_mcap_library(tmp_path):
    resource = pytest.importorskip("resource")
    writer, limits = (
        LogWriter(tmp_path, "results", b"{}", 0, 10**9),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    writer.append(Topic.RESULTS, 0, b"7")
    writer.sync()
    resource.setrlimit(resource.RLIMIT_FSIZE, (3 << 20, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            writer.append(Topic.RESULTS, 1, bytes(4 << 20))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    writer.close()
    with next(tmp_path.iterdir()).open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert [message.data for *_, message in reader.iter_messages()] == [b"{}", b"7"]
        assert reader.get_summary().statistics.message_count == 2


def test_a_file_that_fills_slowly_ends_before_its_index_fills_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("emdaq.recording.log.MAX_CHUNKS", 5)  # the header takes one
    assert [end.file_number for end in write(tmp_path, 10)] == [1] * 4 + [2] * 4 + [3] * 2
    assert numbers(tmp_path) == list(range(10))


def test_a_file_cut_at_any_byte_keeps_all_that_was_synced(tmp_path):
    ends = write(tmp_path, 3)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        assert numbers(tmp_path) == [n for n, end in enumerate(ends) if end.offset <= size]


def test_a_chunk_that_is_still_being_written_is_not_called_damaged(tmp_path, caplog):
    ends = write(tmp_path, 2)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: ends[1].offset - 5])
    chunks = read_log(tmp_path, "results")
    next(chunks)
    path.write_bytes(whole)
    assert [entries for entries, _ in chunks] == [[(Topic.RESULTS, b"0")]]
    assert not caplog.records


def test_damage_at_any_byte_costs_one_chunk_and_is_reported(tmp_path, caplog):
    ends = write(tmp_path, 3)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for at in range(ends[0].offset, ends[1].offset):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        caplog.clear()
        assert (numbers(tmp_path), "damaged" in caplog.text) in [([0, 2], True), ([0, 1, 2], False)]


def test_runs_keep_their_order_when_the_clock_goes_back(tmp_path):
    made = [new_run_folder(tmp_path, datetime(year, 1, 1, tzinfo=UTC), "mmr", None) for year in (2026, 1999)]
    for folder in made:
        write(folder, 0)
    assert run_folders(tmp_path) == made


def test_a_later_format_is_refused_by_name(tmp_path):
    write(tmp_path, 0, header=json.dumps({"format_version": 99, "emdaq_version": "9.0"}).encode())
    with pytest.raises(InputError, match=r"format 99 by emdaq 9\.0.*upgrade"):
        read_header(tmp_path)
