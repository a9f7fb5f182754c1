"""Helicopter electromagnetics."""

from emdaq.methods.hem.procedure import HemFlight
from emdaq.survey.method import Method
from emdaq_dsp.hem.processor import HemProcessor
from emdaq_dsp.hem.results import HemCalibration, HemLine, HemSample, HemWatch, HemZero
from emdaq_dsp.hem.settings import HemSettings

METHOD = Method(
    "hem", HemSettings, HemProcessor, HemFlight, (HemSample, HemZero, HemCalibration, HemLine, HemWatch)
)
