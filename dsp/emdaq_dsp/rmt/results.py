"""What an RMT receiver gives out. Errors are one standard error; of a complex number, of either part."""

from typing import Literal

from pydantic import Field

from emdaq_dsp.messages import ComplexPair, Feedback, Message, Number, Result, absent_when_none

Matrix = tuple[tuple[ComplexPair, ComplexPair], tuple[ComplexPair, ComplexPair]]


class Transmitter(Message):
    """The measurements of one radio station. A value that the channels cannot give is null."""

    frequency_hz: float
    name: str | None = None
    snr_db: float
    """The horizontal magnetic field's peak over the noise floor."""
    field_a_per_m: float
    """Horizontal, rms."""
    coherence: Number
    """Squared, between the electric and the magnetic field."""
    bearing_deg: Number
    """From true north, modulo 180."""
    bearing_error_deg: Number
    expected_bearing_deg: Number = float("nan")
    rho_ohm_m: Number
    """VLF-R: from E along the bearing over H across it."""
    rho_error_ohm_m: Number
    phase_deg: Number
    phase_error_deg: Number
    inphase_percent: Number
    """VLF-Z: Hz over the horizontal field, whose positive sense is 90 degrees clockwise from the bearing."""
    quadrature_percent: Number
    vertical_error_percent: Number
    rho_star_ohm_m: Number
    """Schmucker's transform, at the depth `z_star_m`."""
    z_star_m: Number
    doi_m: Number


class RejectedLine(Message):
    """A spectral line that was not accepted as a radio station, with the reason."""

    frequency_hz: float
    snr_db: float
    reason: str


class Invariant(Message):
    """An apparent resistivity and a phase, with their standard errors."""

    rho_ohm_m: Number
    rho_error_ohm_m: Number
    phase_deg: Number
    phase_error_deg: Number


class TensorBand(Message):
    """E = Z H and Hz = Tx Hx + Ty Hy at one frequency, on the sounding's axes."""

    frequency_hz: float
    impedance_ohm: Matrix
    """[[xx, xy], [yx, yy]]."""
    impedance_error_ohm: tuple[tuple[Number, Number], tuple[Number, Number]]
    rho_xy_ohm_m: Number
    rho_xy_error_ohm_m: Number
    phase_xy_deg: Number
    phase_xy_error_deg: Number
    rho_yx_ohm_m: Number
    rho_yx_error_ohm_m: Number
    phase_yx_deg: Number
    phase_yx_error_deg: Number
    tipper_x: ComplexPair | None
    tipper_y: ComplexPair | None
    tipper_error: tuple[Number, Number] | None
    strike_deg: Number
    """Swift's, from true north, modulo 90; null where the ground shows no direction."""
    skew: Number
    average: Invariant
    """(Zxy - Zyx) / 2."""
    determinant: Invariant
    """The root of det Z."""
    geometric: Invariant
    """The root of -Zxy Zyx."""
    rho_star_ohm_m: Number
    """Schmucker's transform of the determinant, at the depth `z_star_m`."""
    z_star_m: Number
    doi_m: Number


class Estimate(Message):
    """The stations, tensor bands and flags that a sounding and its previews have in common."""

    transmitters: list[Transmitter] = Field(default_factory=list)
    rejected: list[RejectedLine] = Field(default_factory=list)
    tensor: list[TensorBand] = Field(default_factory=list)
    """By rising frequency. Empty where the stations' bearings do not span two directions."""
    flags: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    """The flags in words, with what to do."""


class RmtSounding(Estimate, Result):
    """The finished RMT or VLF sounding at one site."""

    type: Literal["rmt.sounding"] = "rmt.sounding"
    site: str | None = absent_when_none()
    duration_s: Number
    """Of the samples that were stacked."""
    rotation_deg: float = 0.0
    """The azimuth of the x axis."""


class Spectrum(Message):
    """The spectra of the horizontal fields, as the highest density in each of at most 1000 bins."""

    frequency_hz: list[float]
    h_a_per_m_per_root_hz: list[Number]
    e_v_per_m_per_root_hz: list[Number]


class RmtStack(Estimate, Feedback):
    """The sounding in progress."""

    kind: Literal["stack"] = "stack"
    start_index: int
    """The sample at which it began."""
    final: bool
    duration_s: float
    error_percent: Number
    """The median over the stations, or else the bands: of resistivity, or of VLF-Z where there is none."""
    peak_fraction: dict[str, Number]
    """By channel: how much of the digitiser's range is used."""
    spectrum: Spectrum | None
