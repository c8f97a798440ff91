"""Encoders that read a window of recent steps whole, and describe its last step."""
