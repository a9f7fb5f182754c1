"""Whatever comes on the command topic, only a whole command is obeyed, and every reply can be sent."""

import asyncio
import json

from hypothesis import example, given, settings
from hypothesis import strategies as st

from emdaq.control.commands import CommandDispatcher
from emdaq.mqtt.replay import Replayer
from emdaq.protocol.messages import Command, State
from emdaq.runtime.clock import StationClock

GOOD = {"id": "1", "command": "start", "expires_utc": "2999-01-01T00:00:00Z"}
HALF_A_CHARACTER = "\ud83d"  # as left by a client that cuts a text short
TEXT = st.text(st.characters() | st.just(HALF_A_CHARACTER), max_size=8)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=3,
)


class Recorder:
    """Stands in for a system and its link."""

    name, state = "tem", State.ARMED

    def __init__(self):
        self.obeyed, self.sent = [], []

    async def handle(self, command, require_unexpired):
        self.obeyed.append(command)

    def send(self, topic, message, urgent=False):
        self.sent.append(json.loads(message.model_dump_json()))

    async def send_when_idle(self, topic, message):
        self.send(topic, message)


def received(payload):
    async def receive(recorder):
        desk = CommandDispatcher({"tem": recorder}, recorder, StationClock())
        desk.receive("tem", payload, retained=False)
        await desk.finish()

    asyncio.run(receive(recorder := Recorder()))
    return recorder


@given(st.binary() | VALUES.map(lambda value: json.dumps(value).encode()))
def test_a_random_payload_is_not_obeyed(payload):
    assert received(payload).obeyed == []


@settings(max_examples=200)
@given(st.sampled_from(list(Command.model_fields)) | TEXT, VALUES)
@example("name", "L1")
@example("name", HALF_A_CHARACTER)
@example("command", HALF_A_CHARACTER)
@example(HALF_A_CHARACTER, 1)
@example("expires_utc", "0001-01-01T00:00:00+23:59")
@example("expires_utc", 10**400)
def test_a_command_with_any_field_changed_is_obeyed_as_sent_or_refused_with_one_reply(key, value):
    fields = GOOD | {key: value}
    heard = received(json.dumps(fields).encode())
    if key != "id":
        assert [reply["ok"] for reply in heard.sent] == [bool(heard.obeyed)]
    for command in heard.obeyed:
        del fields["expires_utc"]
        assert fields.items() <= command.model_dump().items()


@settings(max_examples=200)
@given(st.data())
def test_a_damaged_command_is_never_taken_for_another(data):
    payload = json.dumps(GOOD).encode()
    at = data.draw(st.integers(0, len(payload) - 1))
    assert received(payload[:at]).obeyed == []
    heard = received(payload[:at] + data.draw(st.binary(max_size=1)) + payload[at + 1 :])
    assert [command.command for command in heard.obeyed] == ["start" for r in heard.sent if r["ok"]]


async def test_consoles_that_ask_at_once_get_one_replay(tmp_path):
    link, others = Recorder(), asyncio.all_tasks()
    replayer = Replayer("tem", tmp_path, link)
    for _ in range(3):
        replayer.begin()
    await asyncio.wait(asyncio.all_tasks() - others)
    assert [batch["last"] for batch in link.sent] == [True]
