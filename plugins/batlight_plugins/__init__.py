"""The built-in components. They register by entry point and use only the public API."""
