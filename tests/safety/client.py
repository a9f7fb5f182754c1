"""An MQTT client that is not ours. It keeps all that it hears but previews, and connects again by itself."""

import itertools
import json
import re
import socket
import threading
import time
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import paho.mqtt.client as paho

from tests.waiting import wait_until

TOPICS = ("status", "+/state", "+/reply", "+/results/#")
_WANTED = re.compile("|".join(TOPICS).replace("+", "[^/]+").replace("#", ".*"))


class Heard(NamedTuple):
    time_s: float
    """Of arrival, by time.monotonic."""
    topic: str
    """Without `emdaq/<station>/`."""
    message: dict


def expiry(after_s=60):
    return (datetime.now(UTC) + timedelta(seconds=after_s)).isoformat()


class Client:
    def __init__(self, port, station, login=None):
        self.heard = []
        self.replies = {}
        """Lists of replies, by id."""
        self.subscribed = threading.Event()
        self._prefix = f"emdaq/{station}/"
        self._newest = {}
        self._since_utc = datetime.now(UTC)
        self._ids = itertools.count(1)
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            self._paho.username_pw_set(*login)
        self._paho.on_connect = self._subscribe
        self._paho.on_subscribe = lambda *_: self.subscribed.set()
        self._paho.on_disconnect = lambda *_: self.subscribed.clear()
        self._paho.on_message = self._hear
        self._paho.reconnect_delay_set(0.05, 0.05)
        self._paho.max_inflight_messages_set(0)
        self._paho.connect_async("127.0.0.1", port)
        self._paho.loop_start()

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()
        self._paho._reset_sockets()  # paho leaves this to the garbage collector

    def forget_states(self):
        """From now on, `state` ignores what an earlier daemon said."""
        self._since_utc = datetime.now(UTC)

    def state(self, system):
        state = self._newest.get(f"{system}/state")
        return state if state and datetime.fromisoformat(state["time_utc"]) >= self._since_utc else {}

    @property
    def status(self):
        return self._newest.get("status", {})

    def on(self, topic, since_s=0.0):
        """The messages whose topic begins so."""
        return [got.message for got in self.heard[:] if got.topic.startswith(topic) and got.time_s >= since_s]

    def publish(self, topic, payload, *, retain=False):
        """The payload is bytes, or else is sent as JSON. Does not wait."""
        data = payload if isinstance(payload, bytes) else json.dumps(payload)
        return self._paho.publish(self._prefix + topic, data, qos=1, retain=retain)

    def send(self, system, verb, *, retain=False, **fields):
        """Returns the command's id, and does not wait."""
        command = {"id": f"c{next(self._ids)}", "command": verb, "expires_utc": expiry(), **fields}
        self.publish(f"{system}/command", command, retain=retain)
        return command["id"]

    def reply(self, command_id, timeout_s=30):
        return wait_until(lambda: self.replies.get(command_id), timeout_s)[-1]

    def _subscribe(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(self._prefix + topic, 1) for topic in TOPICS])

    def _hear(self, client, userdata, got):
        topic = got.topic.removeprefix(self._prefix)
        if not _WANTED.fullmatch(topic):
            return  # the embedded broker also sends others
        message = self._newest[topic] = json.loads(got.payload)
        self.heard.append(Heard(time.monotonic(), topic, message))
        if topic.endswith("/reply"):
            self.replies.setdefault(message["id"], []).append(message)
