"""The built-in components. They register by entry point and use only batlight's public API."""

from batlight.compat import ReleasedModules

ReleasedModules.install()
