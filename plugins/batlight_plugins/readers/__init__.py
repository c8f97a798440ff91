"""A reader for each maker of cyclers, and one for all other tables."""
