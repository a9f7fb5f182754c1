"""The HEM demo in real time, as an MQTT subscriber sees it."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from datetime import datetime

import aiomqtt
import numpy as np

from emdaq.mqtt.address import BrokerAddress
from emdaq.mqtt.embedded import embedded_broker
from tests.ports import spare_port

DURATION_S = 60
"""Pass a longer one, such as 200, to include the revisions that the second high pass sets off."""


async def listen(duration_s):
    address = BrokerAddress(port=spare_port())
    heard = []
    async with embedded_broker(address.port), address.client() as client:
        await client.subscribe("emdaq/+/hem/results/hem.sample", qos=1)
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "emdaq", "demo", "hem", "--headless", "--data-dir", folder]
            command += ["--broker", str(address), "--duration", str(duration_s)]
            began = time.time()
            demo = await asyncio.create_subprocess_exec(*command, stderr=subprocess.DEVNULL)
            hearing = asyncio.create_task(hear(client, heard))
            await demo.wait()
            hearing.cancel()
    return began, heard


async def hear(client: aiomqtt.Client, heard):
    async for message in client.messages:
        if (sample := json.loads(message.payload)).get("provisional"):
            heard.append((time.time(), sample))


began, heard = asyncio.run(listen(float(sys.argv[1]) if sys.argv[1:] else DURATION_S))
late_s = [at - datetime.fromisoformat(sample["time_utc"]).timestamp() for at, sample in heard]
figures = {
    "first_sample_s": heard[0][0] - began,
    "rate_hz": (len(heard) - 1) / (heard[-1][0] - heard[0][0]),
    "median_late_s": np.median(late_s),
    "most_late_s": max(late_s),
    "first_on_a_line_s": next(at for at, sample in heard if "line" in sample) - began,
}
print(json.dumps({name: round(value, 2) for name, value in figures.items()}))
