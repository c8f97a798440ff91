# A small Li-Mamba with a graph convolution over the wiring of a simulated pack.
#   batlight fit --config recipes/li_mamba_pack_graphconv.yaml
extends: li_mamba_pack_depthwise
model:
  init_args:
    spatial:
      class_path: graphconv
      init_args:
        topology: 16s1p
        pooling: mean
