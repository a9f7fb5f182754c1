"""`emdaq schemas`: the JSON Schema of every message."""

import itertools
from typing import Any

from emdaq.protocol.messages import Command, Replay, Reply, Status, SystemState
from emdaq.survey.registry import EVERY_METHODS_RESULTS, all_adapters, all_methods, joint_methods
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
    for method in all_methods():
        for model in (*EVERY_METHODS_RESULTS, *method.outputs):
            if issubclass(model, Result):
                models[model.model_fields["type"].default] = model
            else:
                models[f"{method.name}.preview.{model.model_fields['kind'].default}"] = model
    schemas = {key: model.model_json_schema() for key, model in models.items()}
    if "model" in schemas:
        schemas["model"]["properties"]["method"]["enum"] = _model_methods()
    return schemas


def _model_methods() -> list[str]:
    joint = sorted(joint_methods())
    together = (names for count in range(2, len(joint) + 1) for names in itertools.combinations(joint, count))
    return [*(adapter.method for adapter in all_adapters().values()), *map("+".join, together)]
