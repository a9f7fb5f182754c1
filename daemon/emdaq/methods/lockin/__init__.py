"""The lock-in as a method of its own."""

from emdaq.survey.listen import Listen
from emdaq.survey.method import Method
from emdaq_dsp.lockin.processor import LockinProcessor
from emdaq_dsp.lockin.results import LockinSample
from emdaq_dsp.lockin.settings import LockinSettings

METHOD = Method("lockin", LockinSettings, LockinProcessor, Listen, (LockinSample,))
