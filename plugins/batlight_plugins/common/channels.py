"""Input channels that a sampler derives from the measured columns."""

DISCHARGED_AH = "discharged_ah"  # the integral of the current since the curve began
REST_VOLTAGE = "rest_voltage_volt"  # the voltage before the load, in a window `with_rest`
