"""State of health, one estimate per discharge."""

from batlight_plugins.tasks.soh.task import SohTask

__all__ = ["SohTask"]
