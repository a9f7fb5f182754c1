"""The bytes here are written from docs/framed-protocol.md."""

import contextlib
import itertools
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from emdaq_drivers.framed import codec
from emdaq_drivers.framed.connection import Connection, ConnectionConfig
from emdaq_drivers.roles import DeviceError, Identity
from emdaq_dsp.stream import Event, StreamFormat
from tests.drivers.streams import gaps, read_to, values
from tests.drivers.transcript import Transcript

# The page's worked example.
HELLO = (
    bytes.fromhex("a5454d51 01 01 2500 00000000 40f64e0f")
    + b'{"seq":1,"command":"hello","args":{}}'
    + bytes.fromhex("f09db49c")
)
GREETING = (
    bytes.fromhex("a5454d51 01 02 3f00 07000000 99f53c01")
    + b'{"seq":1,"ok":{"maker":"M","model":"A1","roles":["digitiser"]}}'
    + bytes.fromhex("c9b1adff")
)
TWO_SAMPLES = bytes.fromhex(
    "a5454d51 01 03 2600 07000000 7ead9283"
    "0500000000000000 0000000000408f40 0000 02 01 00008035 feffff4a 00000000 000010 ffffff"
    "08274b2d"
)


def frame(kind, payload, boot_id=7, version=1):
    header = b"\xa5EMQ" + struct.pack("<BBHI", version, kind, len(payload), boot_id)
    return header + struct.pack("<I", zlib.crc32(header)) + payload + struct.pack("<I", zlib.crc32(payload))


def command(sequence, name, arguments="{}"):
    return frame(1, f'{{"seq":{sequence},"command":"{name}","args":{arguments}}}'.encode(), boot_id=0)


def ok(sequence, result="{}"):
    return frame(2, f'{{"seq":{sequence},"ok":{result}}}'.encode())


def payload(index=0, data=b"\1\0\2\0", rate_hz=1000, status=0, encoding=1, channels=((1, 0, 0),)):
    header = struct.pack("<QdHBB", index, rate_hz, status, encoding, len(channels))
    return header + b"".join(struct.pack("<fff", *channel) for channel in channels) + data


def samples(*args, **kwargs):
    return frame(3, payload(*args, **kwargs))


@contextlib.contextmanager
def streaming(bench, stream):
    """A driver whose device sends these bytes and, after that, is not asked to stop."""
    with Transcript([(HELLO, GREETING), (command(2, "start"), ok(2) + stream)]) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port})
        driver.open()
        driver.start()
        yield driver


@pytest.mark.parametrize("serial", [False, True])
def test_a_whole_conversation(bench, serial):
    steps = [
        (HELLO, b"bootloader 1.0\r\n" + frame(3, payload(900), boot_id=6) + GREETING),
        (command(2, "start", '{"rate_hz":1000.0}'), samples(902) + ok(2, '{"paced":true}') + TWO_SAMPLES),
        (frame(5, bytes.fromhex("0700000000000000"), boot_id=0), b""),
        (command(3, "now"), ok(2) + frame(99, b"from the future") + ok(3, '{"index":41,"new":1}')),
        (command(4, "stop"), ok(4)),
    ]
    with Transcript(steps, serial=serial) as peer:
        line = {"serial_port": peer.serial_port} if serial else {"host": "127.0.0.1", "port": peer.port}
        driver = bench.driver({"driver": "framed", "rate_hz": 1000, "timeout_s": 30}, **line)
        assert driver.open() == Identity("M", "A1")
        assert driver.start() == StreamFormat(1000, (2**-20,), (8388607 / 2**20,), (0,))
        block = driver.read()
        assert (block.start, block.values().tolist()) == (5, [[1.0], [-(2**-20)]])
        assert driver.now() == 41
        driver.close()


def test_a_query_whose_reply_is_damaged_is_sent_again(bench):
    with Transcript([(HELLO, GREETING[:-1] + b"?"), (HELLO, GREETING)]) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port, "timeout_s": 1.5})
        assert driver.open().model == "A1"


def test_unread_samples_neither_block_a_command_nor_pile_up_without_limit(bench, monkeypatch, caplog):
    monkeypatch.setattr("emdaq_drivers.framed.connection.MAX_WAITING_BYTES", 50)
    steps = [
        (HELLO, GREETING),
        (command(2, "start"), ok(2, '{"paced":true}') + samples(0)),
        (command(3, "now"), samples(2) + samples(4) + samples(6) + ok(3, '{"index":8}')),
        (frame(5, struct.pack("<Q", 2), boot_id=0), b""),
        (frame(5, struct.pack("<Q", 6), boot_id=0), samples(8)),
        (frame(5, struct.pack("<Q", 10), boot_id=0), b""),
    ]
    with Transcript(steps) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port})
        driver.open()
        driver.start()
        assert driver.now() == 8
        assert gaps(read_to(driver, 10)) == [(6, 2)]
    assert "not being read" in caplog.text


def test_events_keep_their_place_among_the_samples():
    event = frame(4, b'{"event":"telemetry","index":2,"data":{"current_a":8.5}}')
    steps = [(HELLO, GREETING), (command(2, "now"), samples(0) + event + samples(2) + ok(2))]
    with Transcript(steps) as peer:
        config = ConnectionConfig(host="127.0.0.1", port=peer.port)
        with contextlib.closing(Connection(config)) as connection:
            connection.greet("digitiser")
            connection.command("now")
            first, middle, last = connection.receive(0)
    assert (first.start, middle, last.start) == (0, Event("telemetry", 2, {"current_a": 8.5}), 2)


@pytest.mark.parametrize(
    "spoilt",
    [
        samples(2)[:-1] + b"?",
        samples(2)[:6] + b"\xff\xff" + samples(2)[8:],
        samples(2, bytes(5000))[:100],
        samples(2, status=1),
        samples(2, struct.pack("<ff", 1, np.nan), encoding=4),
    ],
    ids=["bad CRC", "bad length", "half frame", "marked invalid", "not a number"],
)
def test_a_spoilt_frame_costs_only_itself(bench, spoilt):
    with streaming(bench, samples(0) + spoilt + samples(4) + samples(6, status=0x8000)) as driver:
        blocks = read_to(driver, 8)
    assert gaps(blocks) == [(2, 2)]
    assert values(blocks).ravel().tolist() == [1, 2] * 3


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (samples(1), "went back from sample 2 to 1"),
        (samples(2, rate_hz=2000), "changed its rate"),
        (samples(2, channels=[(1, 0, 0)] * 2), "changed its rate, channels"),
        (frame(3, payload(2), boot_id=8), "rebooted"),
        (frame(3, payload(2), version=2), "version 2"),
        (samples(2, encoding=9), "encoding 9"),
        (samples(2, b"\0\0\0"), "whole scans"),
        (samples(2, rate_hz=np.nan), "not a finite number"),
        (samples(2, channels=[(0, 0, 0)]), "not all usable"),
        (frame(2, b"OK"), "not strict JSON"),
        (frame(2, b'{"seq":9}'), "either 'ok' or 'refused'"),
        (frame(4, b'{"event":"t","index":0,"data":{"a":NaN}}'), "not strict JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_promise_ends_the_stream_after_the_good_samples(bench, wrong, message):
    with streaming(bench, samples(0) + wrong) as driver:
        assert driver.read().end == 2
        with pytest.raises(DeviceError, match=message):
            read_to(driver, 3)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([(HELLO, ok(1, '{"maker":"M","model":"T","roles":["source"]}'))], "which is no digitiser"),
        ([(HELLO, ok(1))], "greets without"),
        (
            [
                (HELLO, GREETING),
                (command(2, "start", '{"rate_hz":500.0}'), ok(2) + samples()),
                (command(3, "stop"), ok(3)),
            ],
            "samples at 1000 Hz when asked for 500 Hz",
        ),
    ],
)
def test_the_wrong_device_is_refused(bench, steps, message):
    with Transcript(steps) as peer:
        driver = bench.driver({"driver": "framed", "host": "127.0.0.1", "port": peer.port, "rate_hz": 500})
        with pytest.raises(DeviceError, match=message):
            driver.open() and driver.start()


@pytest.mark.parametrize(
    "line",
    [{}, {"host": "a", "serial_port": "b"}, {"host": "a", "baud": 9600}, {"serial_port": "b", "port": 1}],
)
def test_a_config_names_one_line(line):
    with pytest.raises(ValidationError, match=r"serial_port|host"):
        ConnectionConfig(**line)


@pytest.mark.parametrize(
    ("encoding", "data", "expected"),
    [
        (1, "ff7f 0080", [32767, -32768]),
        (2, "ffff7f 000080", [8388607, -8388608]),
        (3, "ffffff7f 00000080", [2**31 - 1, -(2**31)]),
        (4, "0000c03f 000020c1", [1.5, -10]),
    ],
)
def test_each_encoding_with_each_channels_own_scale(encoding, data, expected):
    channels = [(0.5, 100, 0), (-2, 0, 0.25)]
    block = codec.decode_samples(payload(2**40, bytes.fromhex(data), encoding=encoding, channels=channels))
    assert (block.start, block.samples.tolist()) == (2**40, [expected])
    assert block.format == StreamFormat(1000, (0.5, -2), (50, None), (0, 0.25))


noise = st.lists(st.binary(max_size=12) | st.just(b"\xa5EMQ"), max_size=4).map(b"".join)
half_frames = st.integers(1, 300).map(lambda length: frame(3, bytes(500))[:length])


@given(st.lists(st.tuples(noise | half_frames, noise), max_size=8), st.lists(st.integers(0, 1500)))
def test_every_intact_frame_is_found_among_garbage_however_the_bytes_are_cut(parts, cuts):
    data = b"".join(garbage + frame(3, content) for garbage, content in parts)
    edges = [0, *sorted(cuts), max([len(data), *cuts])]
    decoder = codec.FrameDecoder()
    found = [one for a, b in itertools.pairwise(edges) for one in decoder.feed(data[a:b])]
    assert [one.payload for one in found + decoder.line_idle()] == [content for _, content in parts]
    assert decoder.skipped_bytes == sum(len(garbage) for garbage, _ in parts)


def test_a_pause_at_any_byte_loses_nothing_and_a_flip_of_any_bit_loses_one_frame():
    for position in range(len(TWO_SAMPLES)):
        decoder = codec.FrameDecoder()
        assert decoder.feed(TWO_SAMPLES[:position]) + decoder.line_idle() == []
        assert len(decoder.feed(TWO_SAMPLES[position:])) == 1
        for bit in range(8):
            damaged = bytearray(TWO_SAMPLES)
            damaged[position] ^= 1 << bit
            assert [one.type for one in decoder.feed(bytes(damaged) + GREETING)] == [2]


@given(st.binary(max_size=80), st.integers(0, 40))
def test_any_payload_decodes_or_is_a_protocol_error(garbage, sound_bytes):
    for decode in (codec.decode_samples, codec.decode_reply, codec.decode_event):
        try:
            decoded = decode(payload(encoding=2)[:sound_bytes] + garbage)
        except codec.ProtocolError:
            continue
        assert decoded is None or np.isfinite(decoded.values()).all()
