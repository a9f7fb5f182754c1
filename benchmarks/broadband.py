"""The broadband impedance of EMTF's synthetic recording, which mth5 ships, beside aurora's."""

import contextlib
import io
import tempfile
import warnings
from importlib import resources
from pathlib import Path

import numpy as np

from benchmarks.timing import least_s, require_peer
from emdaq.offline.processing import process

require_peer("aurora")
warnings.simplefilter("ignore")

from aurora.config.config_creator import ConfigCreator
from aurora.pipelines.process_mth5 import process_mth5
from loguru import logger
from mth5.data.make_mth5_from_asc import create_test1_h5
from mth5.processing import KernelDataset, RunSummary

TRUE_OHM_M = 100.0
SETTINGS = """method = "rmt"
source = "broadband"
sample_rate_hz = 1.0
band_hz = [0.00066, 0.215]
[channels]
hx = { index = 0, unit = "nT" }
hy = { index = 1, unit = "nT" }
hz = { index = 2, unit = "nT" }
ex = { index = 3, unit = "mV/km", scale = -1.0 }
ey = { index = 4, unit = "mV/km", scale = -1.0 }
"""

logger.remove()
ours, theirs = [], []
with tempfile.TemporaryDirectory() as name, contextlib.chdir(name), contextlib.redirect_stdout(io.StringIO()):
    Path("settings.toml").write_text(SETTINGS)
    recording = Path(str(resources.files("mth5") / "data" / "test1.asc"))
    own_s = least_s(lambda: ours.extend(process(recording, Path("settings.toml"))), 5)
    summary = RunSummary()
    summary.from_mth5s([create_test1_h5(target_folder=Path(name))])

    def with_aurora():
        dataset = KernelDataset()
        dataset.from_run_summary(summary, "test1")
        theirs.append(process_mth5(ConfigCreator().create_from_kernel_dataset(dataset), dataset))

    peer_s = least_s(with_aurora, 2)

own_ohm_m = np.array([(band.rho_xy_ohm_m, band.rho_yx_ohm_m) for band in ours[-1].tensor])
peer_ohm_m = 0.2 * theirs[-1].period[:, None] * np.abs(theirs[-1].impedance.values[:, [0, 1], [1, 0]]) ** 2
own, peer = (100 * np.median(np.abs(rho / TRUE_OHM_M - 1)) for rho in (own_ohm_m, peer_ohm_m))
assert abs(np.median(own_ohm_m) / np.median(peer_ohm_m) - 1) < 0.03
print(f"{own_s:.2f} s, {peer_s / own_s:.0f} times aurora; median error {own:.1f} % and {peer:.1f} %")
