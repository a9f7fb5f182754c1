"""The lock-in's job in GNU Radio. It runs in the system's Python, and prints times and last amplitudes."""

import json
import sys
import time

import numpy as np
from gnuradio import blocks, gr
from gnuradio.filter import freq_xlating_fir_filter_fcf, freq_xlating_fir_filter_scf

job, rate_hz, decimation = np.load(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])


def run(new_source, new_filter):
    graph, sinks, kept = gr.top_block(), [], []
    for channel in job["samples"].T:
        source = new_source(channel.tolist())
        sinks.append([blocks.vector_sink_c() for _ in job["hz"]])
        for hz, sink in zip(job["hz"], sinks[-1], strict=True):
            kept.append(new_filter(decimation, job["taps"].tolist(), float(hz), rate_hz))
            graph.connect(source, kept[-1], sink)
    began = time.process_time()  # of all its threads together
    graph.run()
    return time.process_time() - began, [[abs(sink.data()[-1]) for sink in row] for row in sinks]


kinds = {
    "float": (blocks.vector_source_f, freq_xlating_fir_filter_fcf),
    "int16": (blocks.vector_source_s, freq_xlating_fir_filter_scf),
}
print(json.dumps({kind: min(run(*parts) for _ in range(2)) for kind, parts in kinds.items()}))
