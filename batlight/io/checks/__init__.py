"""Plausibility checks. Each repairs a certain fault with a note, and refuses an ambiguous one."""
