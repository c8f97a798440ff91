"""SOC and capacity for a BMS: a cell model, a network that corrects it, and a Kalman filter."""
