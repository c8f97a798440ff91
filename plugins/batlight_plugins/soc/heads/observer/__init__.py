"""SOC from a Coulomb count that a network keeps correcting."""
