# A template: SOH from a part of each cycle, trained on a folder of your cycler files.
#   batlight fit --config my_cells_soh --data.files "cells/*.csv" --data.rated_capacity_ah 2.5
# Or edit a copy: batlight recipes copy my_cells_soh
seed_everything: 0
data:
  class_path: soh_files
  init_args:
    files: cells  # a folder, or a pattern such as "cells/**/*.xlsx"
    rated_capacity_ah: 2.5  # the capacity that is 100 % SOH
    cell_from: file  # or folder, or a pattern such as '(cell\d+)'; or set cell_column
    split_by: cell  # or time, if you have one cell
    test_cells: []  # by default every fifth
    # read:  # only if `batlight inspect FILE` asks for it
    #   columns: {voltage: U_cell}
    #   units: {current: mA}
    #   sign: discharge-positive
    window:  # what the model may see; one of time_s, charge_ah and voltage_volt
      phase: discharge
      time_s: [0, 600]
    channels: [voltage_volt, current_ampere, discharged_ah]  # add surface_temperature_celsius
    length: 32
    batch_size: 64
model:
  class_path: soh
  init_args:
    embedding:
      class_path: curve
      init_args:
        d_model: 64
        slopes: [voltage_volt]
    encoder:
      class_path: identity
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
        weight_decay: 0.01
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
intervals:
  refits: 3  # three more fits, each without some cells, show how far off a new cell may be
trainer:
  max_epochs: 150
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
