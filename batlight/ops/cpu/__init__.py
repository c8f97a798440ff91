"""Fused float32 CPU kernels, written in Numba and registered with `torch.library`."""
