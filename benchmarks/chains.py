"""Each method's whole chain against the clock, previews included, in blocks of 10 ms."""

import sys
from pathlib import Path

from benchmarks import loads
from benchmarks.timing import least_s
from emdaq.survey.registry import method_named

DURATION_S = 10


def process(load):
    method = method_named(load.settings["method"])
    processor = method.new_processor(method.settings(load.settings, Path()), load.stream)
    outputs = [output for block in load.blocks(DURATION_S) for output in processor.feed(block)]
    return [output for output in outputs + processor.finish() if hasattr(output, "id")][-1]


SOUND = {
    "tem": lambda result: result.segments[0].transients > 495 and result.measured_v_per_am2[0] > 0,
    "rmt": lambda result: len(result.transmitters) > 10 and result.tensor,
    "hem": lambda result: all(abs(ppm - 300) < 1 for ppm in result.inphase_ppm),
}

for name in sys.argv[1:] or SOUND:
    load = getattr(loads, f"{name}_load")()
    assert SOUND[name](process(load))
    speed = DURATION_S / least_s(lambda load=load: process(load), 3)
    print(f"{name}, {load.samples.shape[1]} at {load.rate_hz / 1e6:g} MS/s: {speed:.1f} times real time")
