"""The `batlight` command. Each module has a `run(command, arguments)` and imports what it needs."""
