"""Plugins of the group `batlight.spatial`."""
