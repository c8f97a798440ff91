"""The makers of cyclers, and files of no particular make."""
