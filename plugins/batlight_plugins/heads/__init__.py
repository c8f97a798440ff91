"""Plugins of the group `batlight.heads`."""
