"""Plausibility checks. Each mends what is certain and notes it, and refuses what is ambiguous."""
