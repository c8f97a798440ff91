"""Plugins of the group `batlight.tasks`."""
