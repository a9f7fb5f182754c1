"""Finds survey methods, built-in or not, through the `emdaq.methods` entry points."""

import functools
import logging
import re
from importlib.metadata import EntryPoint, entry_points

from emdaq.formats.toml import Table, validated
from emdaq.hardware.driver_contract import safe_text
from emdaq.protocol.views import Views
from emdaq.survey.method import Method
from emdaq_dsp.errors import InputError
from emdaq_dsp.inversion.adapter import Adapters
from emdaq_dsp.inversion.results import Model
from emdaq_dsp.inversion.settings import InversionSettings
from emdaq_dsp.messages import Feedback, Preview, Result
from emdaq_dsp.notes import Note
from emdaq_dsp.settings import Settings, suggestion

log = logging.getLogger(__name__)

GROUP = "emdaq.methods"
EVERY_METHODS_RESULTS: tuple[type[Result], ...] = (Note, Model)
"""What any run may hold besides its method's own outputs."""
_WORD = r"[a-z][a-z0-9_-]{0,31}"


@functools.cache
def _entries() -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=GROUP):
        found.setdefault(entry.name, []).append(entry)
    return dict(sorted(found.items()))


def method_names() -> list[str]:
    """Also of those that fail to load."""
    return list(_entries())


def method_named(name: str) -> Method:
    """Loads no other method. Raises InputError if this one is unknown or broken."""
    if name not in _entries():
        raise InputError(f"method '{name}' is unknown; {suggestion(name, _entries())}")
    if isinstance(loaded := _load(name), str):
        raise InputError(loaded)
    return loaded


def method_of(table: Table, source: object, at: str = "") -> Method:
    """The method that a settings table names."""
    name, place = table.get("method"), f"{source}: {at}{'.' * bool(at)}method"
    if not isinstance(name, str) or name not in _entries():
        cause = "missing" if name is None else f"'{name}' is unknown"
        raise InputError(f"{place}: {cause}; {suggestion(str(name), _entries())}")
    if isinstance(loaded := _load(name), str):
        raise InputError(f"{place}: {loaded}")
    return loaded


@functools.cache
def all_methods() -> tuple[Method, ...]:
    """In the order of their names. One that fails to load is left out, with a warning."""
    loaded = [_load(name) for name in _entries()]
    for problem in loaded:
        if isinstance(problem, str):
            log.warning("%s; the other methods work", problem)
    return tuple(method for method in loaded if isinstance(method, Method))


def all_adapters() -> Adapters:
    return {adapter.result_type: adapter for method in all_methods() if (adapter := method.extras.inversion)}


def all_views() -> Views:
    return {method.name: method.view for method in all_methods()}


def joint_methods() -> list[str]:
    """Those whose soundings can be inverted together, from the shallowest to the deepest."""
    adapters = sorted(all_adapters().values(), key=lambda adapter: adapter.depth_rank)
    return [adapter.method for adapter in adapters if not adapter.dense]


def inversion_settings(table: object, source: object, at: str) -> InversionSettings:
    """Also checks the name in `calibrate`, which depends on the methods that are installed."""
    settings = validated(InversionSettings, table, source, at)
    if settings.calibrate is not None and settings.calibrate not in (known := joint_methods()):
        place = f"{at}.calibrate".lstrip(".")
        raise InputError(
            f"{source}: {place}: not '{settings.calibrate}'; {suggestion(settings.calibrate, known)}"
        )
    return settings


@functools.cache
def _load(name: str) -> Method | str:
    """The method, or why it cannot be used."""
    targets = sorted({entry.value for entry in _entries()[name]})
    if len(targets) > 1:
        return f"method '{name}' is offered by {' and '.join(targets)}; uninstall one"
    try:
        method = _entries()[name][0].load()
        fault = _fault(name, method)
    except (Exception, SystemExit) as error:  # anyone's package may have raised it
        fault = f"{type(error).__name__}: {' '.join(safe_text(error).split())}"
    if fault:
        return f"method '{name}' ({targets[0]}) cannot be loaded: {fault}; reinstall or uninstall its package"
    assert isinstance(method, Method)
    return method


def _fault(name: str, method: object) -> str | None:
    if not isinstance(method, Method):
        return "it is not an emdaq.survey.Method"
    if method.name != name or not re.fullmatch(_WORD, name):
        return "its name and its entry point's must be the same word, in small letters"
    if not (issubclass(method.settings_model, Settings) and "method" in method.settings_model.model_fields):
        return "its settings_model must be a Settings with a field `method`"
    for output in method.outputs:
        if issubclass(output, Result):
            if not re.fullmatch(rf"{name}\.{_WORD}", str(output.model_fields["type"].default)):
                return f"the field `type` of {output.__name__} needs a default such as '{name}.reading'"
        elif not issubclass(output, Preview | Feedback):
            return f"its output {output.__name__} is not a Result"
    return None
