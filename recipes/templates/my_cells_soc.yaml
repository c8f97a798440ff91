# A template: SOC and capacity for a BMS, trained on a folder of your cycler files.
#   batlight fit --config my_cells_soc --data.files "cells/*.csv" --data.rated_capacity_ah 2.5
# Or edit a copy: batlight recipes copy my_cells_soc
seed_everything: 0
data:
  class_path: soc_files
  init_args:
    files: cells  # a folder, or a pattern such as "cells/**/*.xlsx"
    rated_capacity_ah: 2.5  # the charge of 100 SOC points
    cell_from: file  # or folder, or a pattern such as '(cell\d+)'; or set cell_column
    split_by: cell  # or time, if you have one file
    test_cells: []  # by default every fifth
    val_fraction: 0.2
    capacity: rated  # or cycle, for ageing cells that are discharged from full to empty
    # label_column: SOC  # by default the charge is counted from full
    # read:  # only if `batlight inspect FILE` asks for it
    #   columns: {voltage: U_cell}
    #   units: {current: mA}
    #   sign: discharge-positive
    # Without a surface temperature, the ambient temperature is used, or else 25 degC.
    channels: [voltage_volt, current_ampere, surface_temperature_celsius]
    guard: true
    period_s: 10
    max_gap_s: 900  # above the longest time between two samples; a longer pause is taken for a rest
    length: 360
    stride: 20
    random_starts: true
    batch_size: 24
    faults:  # the largest that your sensors have; these suit a cell of a few Ah
      voltage_noise_volt: 0.002
      current_noise_ampere: 0.02
      temperature_offset_celsius: 1
    service:
      least_capacity: 0.7  # train for cells that have aged this far
      most_offset_c_rate: 0.05  # and for a current sensor that is off by this much
      misfit_share: 0.7  # and for loads that the logs lack; 0 if they have all that will come
model:
  class_path: soc
  init_args:
    choose_on_cold_starts: true
    choose_in_service: true
    embedding:
      class_path: linear
      init_args:
        d_model: 8
    encoder:  # with logs of many different loads, lstm or mamba is better: see lg-hg2-bms
      class_path: identity
    head:
      class_path: bms
      init_args:
        max_correction: 1
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.5e-2
        weight_decay: 0.03
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 100
  max_time: "00:00:05:00"
  check_val_every_n_epoch: 4
  gradient_clip_val: 1.0
