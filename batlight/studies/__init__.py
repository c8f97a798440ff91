"""Searches and comparisons over recipes."""
