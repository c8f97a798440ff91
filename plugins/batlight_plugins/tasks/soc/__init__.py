"""State of charge, at every step of a stream."""

from batlight_plugins.tasks.soc.task import SocTask

__all__ = ["SocTask"]
