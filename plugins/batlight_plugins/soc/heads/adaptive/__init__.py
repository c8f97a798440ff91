"""The head `adaptive`: a filter that learns its cell in use."""
