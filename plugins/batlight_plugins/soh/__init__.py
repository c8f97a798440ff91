"""State of health, from discharges or from pieces of charges."""
