# A small Li-Mamba over the 88 cells in series of a real car. The label is the car's own SOC.
#   batlight fit --config pack_car
seed_everything: 0
data:
  class_path: soc_files
  init_args:
    dataset:
      name: ev_faults
      description: the logs of four cars
    files: car3.parquet
    split_by: time
    val_fraction: 0.2
    rated_capacity_ah: 120  # the charge of 100 points of the car's SOC
    label_column: bms_soc_percent
    channels: [voltage_volt, current_ampere, max_temperature_celsius]
    pack:
      cells: 88
      channels: ["cell_{:02}_voltage_volt"]
    period_s: 60
    score_period_s: null
    max_gap_s: 900
    length: 32
    stride: 32
    random_starts: true
    batch_size: 8
model:
  class_path: soc
  init_args:
    baselines: [ridge, coulomb_counting, ekf_2rc]
    service_suite: false  # it changes the pack's signals, and not those of the cells
    embedding:
      class_path: linear
      init_args:
        d_model: 16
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
      class_path: mae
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
