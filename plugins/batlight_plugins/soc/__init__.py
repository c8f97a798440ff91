"""State of charge, at every step of a stream."""
