"""SOC from logs that have no labels."""
