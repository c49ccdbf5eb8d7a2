"""A few percent of a cell's charge, summed up in 100 bytes however many samples it took.

Over so short a way the circuit is linear, so the mean and covariance of its signals give the same
least-squares fit as the samples themselves.
"""

import numpy as np

SIGNALS = 7
DEPTH, HOURS, RATE, RC1, RC2, RC3, VOLTAGE = range(SIGNALS)
"""The charge counted and the time since full; the measured current and that through each RC pair;
and the voltage. Charge and currents are over the rated capacity, and include the sensor's offset.
"""

SPREAD_UNITS = (1e-5, 2e-4, 5e-4, 5e-4, 5e-4, 5e-4, 5e-5)
"""What one count of `spread` is worth, for each signal."""

SEGMENT = np.dtype(
    [
        ("mean", "f4", (SIGNALS,)),
        ("temperature_c", "f4"),
        ("hysteresis", "f4"),
        ("stretch", "u4"),  # Numbers the runs that are counted from one full charge; 0 is unused.
        ("spread", "i2", (SIGNALS * (SIGNALS + 1) // 2,)),  # The covariance's Cholesky factor.
        ("from_rest", "?"),  # The stretch began at a high rested voltage, not a recognised charge.
    ],
    align=True,
)
