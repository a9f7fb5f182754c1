"""The earthing resistance of an electrode, by the fall-of-potential method.

A sine current flows from the electrode to a far one. The crew moves a potential probe along the line between
them. Each reading is the in-phase voltage from electrode to probe, over the current.
"""

from pathlib import Path

from emdaq.survey import Method

from .procedure import EarthingProcedure
from .processor import EarthingProcessor, EarthingSettings, Reading

METHOD = Method(
    name="earthing",
    settings_model=EarthingSettings,
    processor=EarthingProcessor,
    outputs=(Reading,),
    procedure=EarthingProcedure,
    folder=Path(__file__).parent,
    scene="emdaq_earthing.scene:build",
)
