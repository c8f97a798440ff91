"""Plugins of the group `batlight.encoders`."""
