import numpy as np
import pytest
import soundfile

from emdaq.offline.processing import process
from emdaq.survey.registry import method_named
from emdaq_dsp.messages import Result
from emdaq_dsp.stream import StreamFormat
from tests.dsp.blocks import cut, run
from tests.dsp.hem import test_hem as hem
from tests.dsp.mmr import mmr_record
from tests.dsp.rmt import radio_record


def test_rmt_without_previews_gives_the_same_results():
    samples = radio_record.noisy(radio_record.record(duration_s=1.2))
    stream = StreamFormat.uniform(radio_record.RATE_HZ, samples.shape[1])
    settings = radio_record.settings(sounding_s=0.6)
    shown, unseen = (
        run(method_named("rmt").new_processor(settings, stream, previews=previews), cut(samples, stream))
        for previews in (True, False)
    )
    assert len(shown) > len(unseen) == 2
    assert [r.model_dump_json() for r in unseen] == [
        r.model_dump_json() for r in shown if isinstance(r, Result)
    ]


@pytest.mark.parametrize("channel", [0, 1])
def test_a_nan_in_a_birds_wav_costs_only_the_samples_near_it(tmp_path, caplog, channel):
    samples = hem.waveform(4.0)
    samples[200_000, channel] = np.nan
    soundfile.write(tmp_path / "a.wav", samples, 100_000, "DOUBLE")
    coils = "".join(
        f'[[coils]]\nfrequency_hz = {hz}\nseparation_m = {metres}\ngeometry = "{geometry}"\n'
        'receiver = "rx"\nreference = "ref"\n'
        for hz, metres, geometry in hem.PAIRS
    )
    (tmp_path / "a.toml").write_text(f'method = "hem"\nchannels = {{rx.index = 0, ref.index = 1}}\n{coils}')
    found = hem.of("sample", process(tmp_path / "a.wav", tmp_path / "a.toml"))
    kept = [sample for sample in found if not np.isnan(hem.ppm_of([sample])).all()]
    assert [sample.time_s for sample in kept] == [n / 10 for n in (*range(5, 16), *range(25, 36))]
    assert hem.worst_miss(kept) < 0.15
    assert f"sample 200000 of channel {channel} is nan" in caplog.text


@pytest.mark.parametrize("channel", [1, 4, 6])
def test_a_nan_in_an_mmr_channel_gives_no_wrong_field(channel):
    samples = mmr_record.record(steps=4)
    samples[4500, channel] = np.nan
    mmr_record.assert_true_within_error(mmr_record.read(samples, 4))
