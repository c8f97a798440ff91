# Mamba-PG on two ageing cells, with the strain of the can in place of the paper's gas pressure.
#   batlight fit --config recipes/mamba_pg.yaml --all_folds
seed_everything: 0
data:
  class_path: soc_files
  init_args:
    dataset:
      name: samsung_30q_strain
      description: the ARTS Laboratory's cycling of Samsung 30Q cells with strain, as BDF,
    files: .
    rated_capacity_ah: 3.0
    capacity: cycle
    val_fraction: 0.2
    channels: [voltage_volt, current_ampere, Strain / 1]
    zeroed_channels: [Strain / 1]
    scaling: min_max
    period_s: 30
    max_gap_s: 600
    length: 200
    stride: 100
    random_starts: true
    faults:  # by which another cell, with another gauge and other contacts, will differ
      other_gain_error: 0.3
      resistance_offset_ohm: 0.005
    batch_size: 8  # the paper's 256 would be one step an epoch
model:
  class_path: soc
  init_args:
    embedding:
      class_path: gated
      init_args:
        channel: Strain / 1
        d_model: 32
    encoder:
      class_path: mamba
      init_args:
        n_layers: 2
        d_state: 8
    head:
      class_path: mlp
      init_args:
        hidden_layers: 0
    loss:
      class_path: mse_l2
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        lr: 1.5e-2
        weight_decay: 0  # the loss has its own; the default of AdamW would carry over
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 180
  check_val_every_n_epoch: 5
  gradient_clip_val: 0.01  # the loss is that of a fraction, and so is small
