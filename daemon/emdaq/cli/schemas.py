"""`emdaq schemas`: the JSON Schema of every message."""

from typing import Any

from emdaq.protocol.messages import Command, Replay, Reply, Status, SystemState
from emdaq.survey.method import EVERY_METHODS_RESULTS, NAMES, method_named
from emdaq_dsp.messages import Message, Result
from emdaq_dsp.monitor import Monitor


def message_schemas() -> dict[str, dict[str, Any]]:
    """By a result's type, `<method>.preview.<kind>`, or the last level of the topic."""
    models: dict[str, type[Message]] = {
        "status": Status,
        "state": SystemState,
        "command": Command,
        "reply": Reply,
        "replay": Replay,
        "preview.monitor": Monitor,
    }
    for name in NAMES:
        for model in (*EVERY_METHODS_RESULTS, *method_named(name).outputs):
            if issubclass(model, Result):
                models[model.model_fields["type"].default] = model
            else:
                models[f"{name}.preview.{model.model_fields['kind'].default}"] = model
    return {key: model.model_json_schema() for key, model in models.items()}
