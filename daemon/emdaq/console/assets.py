"""The files that a page is made of."""

import importlib.util
import json
from pathlib import Path

from emdaq.protocol.views import Views
from emdaq_dsp.errors import InputError

STATIC = Path(__file__).with_name("static")
METHOD_LIST = "methods.js"


def script_of(method: str) -> str:
    return f"method-{method}.js"


def view_scripts(views: Views) -> dict[str, Path]:
    """By the name under which the page imports each."""
    return {script_of(method): view.script for method, view in views.items() if view.script}


def method_list(views: Views) -> str:
    """The module METHOD_LIST. A view is loaded by itself, so that a broken one cannot disable the page."""
    entries = "".join(
        f"  {json.dumps(method)}: {{ sites: {json.dumps(view.sites)}, marks: {json.dumps(view.marks)}, "
        + (f'load: () => import("./{script_of(method)}") }},\n' if view.script else "},\n")
        for method, view in views.items()
    )
    return f"export const METHODS = {{\n{entries}}};\n"


def plotly_script() -> Path:
    """Found without importing the package, of which nothing else is used."""
    spec = importlib.util.find_spec("plotly")
    script = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    if script is None or not script.is_file():
        raise InputError("the package plotly, which draws the plots, is missing; install emdaq again")
    return script
