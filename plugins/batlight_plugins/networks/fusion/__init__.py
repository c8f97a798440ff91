"""Plugins of the group `batlight.fusion`."""
