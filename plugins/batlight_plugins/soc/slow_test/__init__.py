"""A model from one slow test, or from a table of the OCV."""
