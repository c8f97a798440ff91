"""Plugins of the group `batlight.losses`."""
