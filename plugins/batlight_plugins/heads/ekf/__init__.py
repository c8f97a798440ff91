"""An extended Kalman filter on an equivalent circuit with two RC pairs."""

from batlight_plugins.heads.ekf.head import EkfHead

__all__ = ["EkfHead"]
