"""The lock-in kernel beside NumPy with sosfilt, GNU Radio, and the bare matrix product."""

import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.timing import least_s
from emdaq_dsp.lockin.kernel import LockinKernel, kaiser_window
from emdaq_dsp.stream import Block, StreamFormat

RATE_HZ, BLOCK, DECIMATION, TAPS, CHANNELS, BLOCKS = 2e6, 20_000, 2000, 8000, 6, 100
FREQUENCIES_HZ = np.array([3870.0, 18_200.0, 33_000.0, 82_250.0, 415_500.0, 733_200.0])
ROUNDS = 3
SYSTEM_PYTHON = "/usr/bin/python3"  # Debian's gnuradio is installed for it alone

times_s = np.arange(BLOCK * BLOCKS) / RATE_HZ
amplitudes = np.random.default_rng(0).uniform(1000, 5000, (CHANNELS, len(FREQUENCIES_HZ)))
samples = np.rint(np.cos(2 * np.pi * np.outer(times_s, FREQUENCIES_HZ)) @ amplitudes.T).astype(np.int16)
stream, window = StreamFormat.uniform(RATE_HZ, CHANNELS), kaiser_window(TAPS)
blocks = [Block(start, samples[start : start + BLOCK], stream) for start in range(0, len(samples), BLOCK)]


def ours(kernel):
    return [kernel.feed(block) for block in blocks][-1].values[-1]


def with_numpy():
    sections = signal.butter(4, 250, fs=RATE_HZ, output="sos")
    state = np.zeros((len(sections), CHANNELS, len(FREQUENCIES_HZ), 2), complex)
    for block in blocks:
        oscillators = np.exp(-2j * np.pi * np.outer(FREQUENCIES_HZ, times_s[block.start : block.end]))
        filtered, state = signal.sosfilt(sections, block.samples.T[:, None] * oscillators, zi=state)
    return 2 * filtered[..., -1]


def with_gnu_radio():
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "job.npz", samples=samples, taps=window / window.sum(), hz=FREQUENCIES_HZ)
        script = Path(__file__).with_name("gnu_radio.py")
        command = [SYSTEM_PYTHON, script, Path(folder) / "job.npz", str(RATE_HZ), str(DECIMATION)]
        finished = subprocess.run(command, capture_output=True) if Path(SYSTEM_PYTHON).exists() else None
    return json.loads(finished.stdout.splitlines()[-1]) if finished and not finished.returncode else None


def require_agreement(found):
    assert np.abs(np.abs(found) / amplitudes - 1).max() < 1e-3


def own_s():
    kernels = [LockinKernel(stream, FREQUENCIES_HZ, DECIMATION, window) for _ in range(11)]
    require_agreement(ours(kernels.pop()))
    return least_s(lambda: ours(kernels.pop()), len(kernels))


require_agreement(with_numpy())
square, times = np.ones((1500, 1500), np.float32), defaultdict(list)
for _ in range(ROUNDS):  # in turns, as a shared machine's speed drifts
    times["ours"].append(own_s())
    times["square"].append(least_s(lambda: square @ square, 4))
    times["NumPy and sosfilt"].append(least_s(with_numpy, 1))
    times["ours"].append(own_s())
    for kind, (seconds, found) in (with_gnu_radio() or {}).items():
        require_agreement(2 * np.array(found))
        times[f"GNU Radio's filter for {kind}"].append(seconds)
best_s, limit = min(times.pop("ours")), 2 * len(square) ** 3 / min(times.pop("square"))
print(f"{1e3 * best_s / BLOCKS:.3f} ms a block")
for peer, seconds in times.items():
    print(f"{min(seconds) / best_s:.1f} times {peer}")
if len(times) == 1:
    print("GNU Radio skipped: it needs `apt install gnuradio`")
flops = 2 * samples.size * 2 * len(FREQUENCIES_HZ) * TAPS / DECIMATION / best_s
print(
    f"{flops / limit:.0%} of the float32 matrix product's {limit / 1e9:.0f} GFLOP/s, counted before folding"
)
