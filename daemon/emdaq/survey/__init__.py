"""The interface of a survey method. These names are public; docs/writing-a-method.md describes them."""

from emdaq.survey.method import Method
from emdaq.survey.plan import Procedure, SystemPlan
from emdaq.survey.run import Run

__all__ = ["Method", "Procedure", "Run", "SystemPlan"]
