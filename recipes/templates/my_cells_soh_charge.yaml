# A template: SOH from any piece of a charge, trained on a folder of your cycler files.
#   batlight fit --config my_cells_soh_charge --data.files "cells/*" --data.rated_capacity_ah 2.0
# Or edit a copy: batlight recipes copy my_cells_soh_charge
seed_everything: 0
data:
  class_path: soh_charge_files
  init_args:
    files: cells  # a folder, or a pattern such as "cells/**/*.xlsx"
    rated_capacity_ah: 2.0  # the capacity that is 100 % SOH
    cell_from: file  # or folder, or a pattern such as '(cell\d+)'; or set cell_column
    split_by: cell  # or time, if you have one cell
    test_cells: []  # by default every fifth
    # labels: capacities.csv  # by default the full discharges in the logs
    # read:  # only if `batlight inspect FILE` asks for it
    #   columns: {voltage: U_cell}
    #   units: {current: mA}
    #   sign: discharge-positive
    piece_percent: 15  # the length of the pieces that are scored
    augmentation:  # the largest errors of your voltage sensor
      noise_volt: 0.0025
      offset_volt: 0.005
model:
  class_path: soh_charge
  init_args:
    embedding:
      class_path: piece
      init_args:
        d_model: 96
    encoder:
      class_path: mlp
    head:
      class_path: piece
    loss:
      class_path: mae
    optimizer:
      class_path: batlight.training.Muon
      init_args:
        lr: 1.5e-2
        weight_decay: 0.015
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
intervals:
  refits: 3  # three more fits, each without some cells, show how far off a new cell may be
  refit_effort: 0.15  # each of them trains for this share of the epochs
trainer:
  max_epochs: 40
  max_time: "00:00:05:00"
  check_val_every_n_epoch: 5
