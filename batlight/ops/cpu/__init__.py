"""Fused CPU kernels, which emit LLVM code and are registered with `torch.library`."""
