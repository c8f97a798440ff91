"""Plugins of the group `batlight.embeddings`."""
