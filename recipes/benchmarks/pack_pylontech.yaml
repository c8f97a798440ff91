# Li-Mamba over the six modules of a real solar storage pack, without an SOC column as input.
#   batlight fit --config pack_pylontech
seed_everything: 0
data:
  class_path: soc_files
  init_args:
    dataset:
      name: pylontech
      description: the daily logs of Pollak's Solar-Control-Program
    files: .
    cell_from: folder
    join: true
    split_by: month  # or quarter, with --all_folds
    rated_capacity_ah: 300  # not used, as no charge is counted
    signed_current: false
    label_column: soc_percent
    mean_labels: true
    channels: []
    pack:
      cells: 6
      channels: ["module{}_voltage_volt", "module{}_current_ampere", "module{}_temperature_celsius"]
    period_s: 300
    max_gap_s: 900
    length: 288
    stride: 144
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
      class_path: mlp
      init_args:
        hidden_layers: 1
    loss:
      class_path: mse
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 5.0e-3
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 40
  check_val_every_n_epoch: 4
  gradient_clip_val: 1.0
