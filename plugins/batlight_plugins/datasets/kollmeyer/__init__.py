"""Kollmeyer's drive cycles on an LG HG2 and a Panasonic 18650PF cell, which share one layout."""
