"""SOH from the curve of one cycle."""
