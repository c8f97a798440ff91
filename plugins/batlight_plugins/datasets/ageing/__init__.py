"""Ageing cells, converted from processed copies on GitHub. A `.sha256` file lists the sources."""
