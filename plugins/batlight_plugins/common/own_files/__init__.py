"""The base of the datamodules for a folder of cycler files."""
