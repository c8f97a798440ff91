"""The SOC datamodules, which train on windows of long recordings."""
