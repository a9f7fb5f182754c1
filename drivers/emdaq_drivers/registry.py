"""Finds drivers, built-in or not, through the `emdaq.drivers` entry points."""

from importlib.metadata import entry_points

from emdaq_drivers.roles import Driver
from emdaq_dsp.errors import InputError
from emdaq_dsp.settings import suggestion

GROUP = "emdaq.drivers"


def driver_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def load_driver(name: str) -> type[Driver]:
    found = entry_points(group=GROUP, name=name)
    if not found:
        raise InputError(f"unknown driver '{name}'; {suggestion(name, driver_names())}")
    targets = sorted({entry.value for entry in found})
    if len(targets) > 1:
        raise InputError(f"driver '{name}' is offered by {' and '.join(targets)}; uninstall one")
    try:
        driver = next(iter(found)).load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"driver '{name}' cannot be loaded ({error}); reinstall its package") from error
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise InputError(f"driver '{name}' ({targets[0]}) is not a subclass of emdaq_drivers.roles.Driver")
    if lacking := sorted(driver.__abstractmethods__) + ["Config"] * (not hasattr(driver, "Config")):
        raise InputError(f"driver '{name}' ({targets[0]}) lacks {', '.join(lacking)}; tell its author")
    return driver
