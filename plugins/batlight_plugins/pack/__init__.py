"""Packs of cells in series."""
