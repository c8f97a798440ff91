"""SOH from any piece of a charge."""
