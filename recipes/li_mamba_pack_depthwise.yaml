# A small Li-Mamba with a depthwise-separable convolution over the 16 cells of a simulated pack.
#   batlight fit --config recipes/li_mamba_pack_depthwise.yaml
seed_everything: 0
data:
  class_path: simulated_pack
  init_args:
    channels: [voltage_volt, current_ampere]
    scaling: min_max
    period_s: 30
    score_period_s: null
    length: 128
    stride: 32
    random_starts: true
    batch_size: 8
model:
  class_path: soc
  init_args:
    embedding:
      class_path: linear
      init_args:
        d_model: 32
    spatial:
      class_path: depthwise
    encoder:
      class_path: li_mamba
      init_args:
        n_layers: 2
        d_state: 8
    head:
      class_path: physics_residual
    loss:
      class_path: mae_derivative
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 3.0e-3
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 50
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
