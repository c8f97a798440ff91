"""Heads that serve any task, and the parts that heads share."""
