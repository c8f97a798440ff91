"""The parts of a network that serve any task."""
