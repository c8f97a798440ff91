"""An extended Kalman filter on a cell model with two RC pairs."""
