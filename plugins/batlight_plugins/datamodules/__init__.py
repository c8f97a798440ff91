"""Plugins of the group `batlight.datamodules`."""
