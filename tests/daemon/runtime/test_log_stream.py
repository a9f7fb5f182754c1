import os
import re

from emdaq.runtime.log_stream import MAX_WAITING_BYTES, NonBlockingStream


def test_lines_that_nobody_reads_are_dropped_and_counted():
    reading, writing = os.pipe()
    stream, count = NonBlockingStream(writing, "utf-8"), 3 * MAX_WAITING_BYTES // 100
    for _ in range(count):
        stream.write("x" * 99 + "\n")
    with os.fdopen(reading) as pipe:
        lines = [pipe.readline() for _ in range(MAX_WAITING_BYTES // 100)]
        stream.drain()
        stream.write("end\n")
        lines += iter(pipe.readline, "end\n")
    os.close(writing)
    dropped = [int(match[1]) for line in lines if (match := re.match(r"(\d+) line", line))]
    assert dropped
    assert len(lines) - len(dropped) + sum(dropped) == count
