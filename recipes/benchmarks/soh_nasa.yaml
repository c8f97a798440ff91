# A small Mamba with the charge input and the gated-charge head, on NASA-L. It trains in minutes.
#   batlight fit --config soh_nasa
# NASA's label is itself a Coulomb count of the input, so this result checks the architecture only.
seed_everything: 0
data:
  class_path: nasa
  init_args:
    split: L
    # With current and temperature the gates learn to recognise cells, and fail on unseen ones.
    channels: [voltage_volt, discharged_ah]
    length: 128
    resampler: anchors
    batch_size: 32
model:
  class_path: soh
  init_args:
    embedding:
      class_path: linear
      init_args:
        d_model: 32
    encoder:
      class_path: mamba
      init_args:
        n_layers: 2
        d_state: 8
    head:
      class_path: gated_charge
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.0e-2
        weight_decay: 0.01
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 60
  gradient_clip_val: 1.0
