"""Small made-up files in each vendor's layout, over a 30 ohm m half-space under a 50 m loop."""

import numpy as np

from tests.dsp.tem.tem_decays import half_space

STEP = half_space(30, 50)
TIMES_S = np.geomspace(1e-4, 2e-3, 8)


def ramped(ramp_s, time_s=TIMES_S):
    return STEP(time_s[:, None] + ramp_s * (np.arange(200) + 0.5) / 200).mean(axis=1)


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def walktem(ramp_s=2e-5):
    text = "//USF: Universal Sounding Format\n//SOUNDINGS: 1\n//EPSG: 32632\n//DUMMY: dummy\n//END\n\n"
    text += "/ARRAY: FIXED LOOP TEM\n/LOOP_SIZE: 50,50\n/SOUNDING_NAME: Well 7\n/SWEEPS: 6\n"
    text += "/LOCATION: 500100.0, 6200200.0, 12.0\n/VOLTAGE_UNITS: V/AM2\n"
    sweeps = [(1, 1, 0.99), (2, 8, 1.02), (1, 1, 1.01), (2, 8, 0.98), (5, 0, 0.003), (5, 0, -0.003)]
    for number, (channel, current, gain) in enumerate(sweeps, 1):
        text += f"\n/SWEEP_NUMBER: {number}\n/CURRENT: {current}\n/FREQUENCY: {1 if channel == 1 else 0.5}\n"
        text += f"/SWEEP_IS_NOISE: {int(not current)}\n/COIL_SIZE: 35\n/FIELD_SHIFT_FACTOR: 1.04\n"
        text += "/TIME_DELAY: -1.6E-6\n/RAMP_TIME: 0\n/RAMP_TIME_ON: dummy\n/POINTS: 8\n"
        text += f"/LOW_PASS: 45000000, 1, 30000000, 2\n/CHANNEL: {channel}\n/STACK_SIZE: 500\n/END\n"
        text += "TIME,  VOLTAGE  ,QUALITY\n"
        volts = gain * ramped(ramp_s) / 1.04
        text += rows("{:.6E},   {:.6E}    {}", TIMES_S + ramp_s + 1.6e-6, volts, [0] + [1] * 7) + "/END\n"
    return text


def stem():
    text = "//Data from an instrument\n//file name: C:\\a\\b.stb\n\n//USF: Universal Sounding Format\n"
    text += "//EPSG: 4326\n//DUMMY: 99999\n//END\n/ARRAY: FIXED LOOP TEM\n/LOOP_SIZE: 50.00, 50.00\n"
    text += "/LOCATION: 9.5, 55.5, 40.0\n/COIL_LOCATION: -13.00, 0.00\n/VOLTAGE_UNITS: V/AM2\n"
    text += "/SWEEP_NUMBER: 1\n/CURRENT: 10\n/FREQUENCY: 200\n/RAMP_TIME: 5e-6\n/TX_TURNONTIME: 99999\n"
    text += "/TX_RAMP: -7e-3, -0.0, -6e-3, -1, -5e-3, -1, -4.995e-3, 0, -2e-3, 0, -1e-3, 1, 0, 1, 5e-6, 0\n"
    text += "/END\nTIME, VOLTAGE, ERROR_BAR, QUALITY, TIMEOPEN, TIMECLOSE\n"
    times = TIMES_S + 5e-6
    return (
        text
        + rows("{:.6e}, {:.6e}, 3.00, 1, {:.6e}, {:.6e}", times, ramped(5e-6), 0.9 * times, 1.1 * times)
        + "/END\n"
    )


def terratem(ramps_s=(5e-5, 6e-5)):
    text = f"//USF: Universal Sounding Format\n//SOUNDINGS: {len(ramps_s)}\n//END\n"
    for number, ramp_s in enumerate(ramps_s, 1):
        text += "\n/ARRAY: SINGLE LOOP TEM\n/VOLTAGE_UNITS: V/AM2\n/LOOP_SIZE: 50.00, 50.00\n"
        text += f"/RAMP_TIME: {ramp_s}\n"
        text += f"/POINTS: 8\n/SOUNDING_NAME: {number}.0000\n/COIL_SIZE: 2500.00\n" + "/LOOP_TURNS: 2\n" * (
            number == 1
        )
        text += "\n/SWEEP_NUMBER: 1\n/CURRENT: 2.5\n/FREQUENCY: 2.500\n/END\n"
        text += "   INDEX,    TIME,    WIDTH,    VOLTAGE,    ERROR_BAR,    MASK\n"
        columns = range(1, 16, 2), TIMES_S + ramp_s, ramped(ramp_s)
        text += rows("    {},    {:.5E},    6.0E-06,    {:.7E},    1.0E-12,    1", *columns) + "/END\n"
    return text


def old_terratem():
    text = "//SOUNDINGS: 1\n//END\n\n/ARRAY: COINCIDENT LOOP TEM\n/VOLTAGE_UNITS: V/AMP\n/SWEEP_NUMBER: 1\n"
    text += (
        "/CURRENT: 4.0\n/LOOP_SIZE: 50.00, 50\n/RAMP_TIME: 2.0E-05\n/STACK_SIZE: 100\n/RAMP_ON_TIME: 0.0\n"
    )
    text += "/END\nINDEX,\tTIME,\tVOLTAGE\tST_DEV\n"
    columns = range(1, 9), TIMES_S + 2e-5, 2500 * ramped(2e-5), [0] + [2.5e-7] * 7
    return text + rows("{},\t{:.4E},\t{:.7E},\t{:.7E}", *columns) + "/END\n"


def zonge():
    text = '\\ TEMAVG 7.77: "A.FLD"\n$ TEM: Array=In Loop (Central Loop)\n$ TEM: TXramp=  50.0 us\n'
    text += (
        "$ TEM: TXdx=   50.0 m\n$ TEM: TXdy=   50.0 m\n$ TEM: TXarea=  2500 m^2\n$ TEM: RXarea=   400 m^2\n"
    )
    text += (
        "skp  Tx  Station  Freq Cmp Amps Win Time   Magnitude  RampAppRes    Depth     %Mag\n\\-++---++---+\n"
    )
    for station in ("100.", "120."):
        columns = [2] * 7 + [1], range(1, 9), 1e3 * TIMES_S, 4e8 * ramped(5e-5)
        text += rows(f" {{}} 1. {station} 32 Hz 8.50 {{}} {{:.5f}} {{:.4e}} * * 1.5", *columns)
    return text


def temfast():
    text = ""
    for name in ("A1", "A2"):
        text += f"TEM-FAST 48 HPC/S2  Date:\tMon Jan 05 10:00:00 2026\nPlace:\tMEADOW   \n#Set\t {name}   \n"
        text += "Time-Range\t 5\tStacks\t  4\t deff= 3 us \t I=1.0 A\t FILTR=50 Hz\t AMPLIFER=OFF\n"
        text += "T-LOOP (m)\t 50.000\t R-LOOP (m)\t 10.000\tTURN=\t    1\nComments:\t   \n"
        text += (
            "Location:x=\t +0.000\t y=\t +0.000\t z=\t +0.00\nChannel\tTime\tE/I[V/A]\tErr[V/A]\tRes[Ohm-m]\n"
        )
        text += " 1\t  4.06\t0.000e+000\t0.000e+000\t 99999.99\n"
        text += rows(
            " {}\t{:.2f}\t{:.4e}\t1.000e-010\t 30.00", range(2, 10), 1e6 * TIMES_S, 100 * ramped(3e-6)
        )
    return text


def gex():
    text = "/A remark\n[General]\nRxCoilPosition1= -13.0 0.0 -2.0\nTxLoopSides=50 50\nFrontGateDelay=2E-6\n"
    text += "NumberOfTurnsLM=1\nnumberofturnshm=4\nRxCoilLPFilter1= 0.99 210E+5\n"
    pulse = [(-0.75, 0), (-0.74, -1), (-0.5, -1), (-0.49998, 0), (-0.25, 0), (-0.24, 1), (0, 1), (2e-5, 0)]
    for moment in ("LM", "HM"):
        text += "".join(f"Waveform{moment}Point{k:02d}= {t} {i}\n" for k, (t, i) in enumerate(pulse, 1))
    centres = np.append(1e-5, TIMES_S + 2.1e-5)
    text += rows("GateTime{:02d}={:.6E} {:.6E} {:.6E}", range(1, 10), centres, 0.98 * centres, 1.02 * centres)
    for number, (moment, axis) in enumerate([("LM", "Z"), ("HM", "Z"), ("HM", "X")], 1):
        text += (
            f"[Channel{number}]\nRxCoilNumber=1\nGateTimeShift=-1E-6\nRemoveInitialGates={2 * number - 2}\n"
        )
        text += f"NoGates=9\nRepFreq=1\nTiBLowPassFilter=-1 1\nTransmitterMoment={moment}\nFrontGateTime=-1\n"
        text += f"TxApproximateCurrent={number}\nReceiverPolarizationXYZ={axis}\n"
    return text
