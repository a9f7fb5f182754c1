import numpy as np
import pytest
import soundfile

from emdaq_drivers.digitisers.sound_file import SoundFileReader
from emdaq_drivers.roles import DeviceError, EndOfStream
from emdaq_dsp.errors import InputError
from tests.drivers.streams import gaps, read_to, stereo_ramp, values

RAMP = np.arange(20000, dtype=np.int16).reshape(-1, 2)


def read_all(path, frames=777):
    with SoundFileReader(path) as reader:
        return list(iter(lambda: reader.read(frames), None))


def written(path, samples=RAMP, subtype="PCM_16", **options):
    soundfile.write(path, samples, 8000, subtype, **options)
    return path


@pytest.mark.parametrize(
    ("name", "subtype", "dtype"),
    [
        ("a.wav", "PCM_U8", "int16"),
        ("a.wav", "PCM_16", "int16"),
        ("größe 1.WAV", "PCM_24", "int32"),
        ("a.wav", "PCM_32", "int32"),
        ("a.flac", "PCM_24", "int32"),
        ("a.aiff", "PCM_S8", "int16"),
        ("a.rf64", "PCM_16", "int16"),
        ("a.w64", "PCM_16", "int16"),
    ],
)
def test_integer_pcm_stays_integer_and_both_rails_are_clipped(tmp_path, caplog, name, subtype, dtype):
    samples = np.array([2**31 - 1, -(2**31), 2**30, 126 << 24, -126 << 24, 0], np.int32)
    (block,) = read_all(written(tmp_path / name, samples, subtype))
    assert block.samples.dtype == dtype
    assert block.values()[1:3, 0].tolist() == [-1, 0.5]
    assert np.flatnonzero(abs(block.values()) >= block.format.full_scale).tolist() == [0, 1]
    assert not caplog.records


@pytest.mark.parametrize(("subtype", "dtype"), [("FLOAT", "float32"), ("DOUBLE", "float64")])
def test_floats_keep_their_values_and_have_no_rail(tmp_path, subtype, dtype):
    samples = np.array([[50000.001], [-3.0]], dtype)
    (block,) = read_all(written(tmp_path / "a.wav", samples, subtype))
    np.testing.assert_array_equal(block.values(), samples)
    assert block.format.full_scale == (None,)


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64", "AIFF"])
def test_a_file_cut_short_is_read_as_far_as_it_goes_with_a_warning(tmp_path, caplog, container):
    path = written(tmp_path / "a.dat", format=container)
    path.write_bytes(path.read_bytes()[:-4001])
    blocks = read_all(path)
    assert not gaps(blocks)
    np.testing.assert_array_equal(values(blocks), RAMP[:8999] / 32768)
    assert "a.dat: cut short" in caplog.text


def with_data_size(content, size):
    return content[:40] + size.to_bytes(4, "little") + content[44:]


def test_samples_beyond_a_stale_header_are_not_dropped_silently(tmp_path, caplog):
    path = written(tmp_path / "a.wav")
    path.write_bytes(with_data_size(path.read_bytes(), 1000))
    assert read_all(path)[-1].end == 250
    assert "sox --ignore-length" in caplog.text


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("a.wav", lambda content: b"", "is empty"),
        ("a.wav", lambda content: b"time,volts\n" * 50, "not a sound file"),
        ("a.raw", lambda content: content[44:], "not a sound file"),
        ("a.au", lambda content: content[44:], "has no header"),
        ("a.wav", lambda content: content[:30], "header is damaged"),
        ("a.wav", lambda content: content[:44], "holds no samples"),
        ("a.wav", lambda content: with_data_size(content, 0), "counts none of its samples"),
    ],
)
def test_an_unreadable_file_is_named_with_the_cause(tmp_path, name, spoil, message):
    (tmp_path / name).write_bytes(spoil(written(tmp_path / "good.wav").read_bytes()))
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        SoundFileReader(tmp_path / name)


@pytest.mark.parametrize("name", ["missing.wav", "."])
def test_a_path_that_is_no_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        SoundFileReader(tmp_path / name)


def test_a_flac_file_cut_short_is_an_error(tmp_path):
    path = written(tmp_path / "a.flac", np.random.default_rng(0).uniform(-1, 1, 20000))
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match="cut short after"):
        read_all(path)


def test_a_sample_that_is_no_number_is_missing_and_located_once(tmp_path, caplog):
    samples = np.zeros((1000, 2))
    samples[900, 1] = np.nan
    samples[990, 0] = np.inf
    read = values(read_all(written(tmp_path / "a.wav", samples, "FLOAT"), 50))
    np.testing.assert_array_equal(read, np.where(np.isfinite(samples), 0, np.nan))
    (warning,) = caplog.messages
    assert "sample 900 of channel 1 is nan" in warning


def test_the_player_gives_every_sample_and_then_ends(bench, tmp_path):
    path = written(tmp_path / "a.wav", stereo_ramp(), "PCM_32")
    player = bench.driver({"driver": "file", "path": path, "speed": 1e6})
    player.start()
    np.testing.assert_array_equal(values(read_to(player, len(stereo_ramp()))), stereo_ramp() / 2**31)
    for _ in range(2):
        with pytest.raises(EndOfStream):
            player.read()


def test_the_player_gives_no_sample_before_its_time(bench, tmp_path):
    player = bench.driver({"driver": "file", "path": written(tmp_path / "a.wav"), "speed": 1e-6})
    player.start()
    assert player.read() is None
    assert player.now() == 1


def test_the_player_reports_a_damaged_file_as_a_device_error(bench, tmp_path):
    path = written(tmp_path / "a.flac", np.random.default_rng(0).uniform(-1, 1, 20000))
    path.write_bytes(path.read_bytes()[:-9000])
    player = bench.driver({"driver": "file", "path": path, "speed": 1e6})
    player.start()
    with pytest.raises(DeviceError, match="cut short after"):
        read_to(player, 20000)
