# A template: the SOC model of soc_lg_hg2, with the observer head, on a folder of your cycler files.
#   batlight fit --config my_cells_soc_observer --data.files "cells/*.csv" --data.rated_capacity_ah 2.5
# It suits discharges of a new cell. For a cell in service, use my_cells_soc.
extends: soc_lg_hg2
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
    channels: [voltage_volt, current_ampere]  # add surface_temperature_celsius if you have it
    period_s: 16
    score_period_s: null
    max_gap_s: 900  # above the longest time between two samples
    length: 128
    stride: 32
    faults:  # the largest that your sensors have; these suit a cell of a few Ah
      voltage_noise_volt: 0.005
      current_noise_ampere: 0.01
      current_offset_ampere: 0.02
      resistance_offset_ohm: 0
    load_scaling: null  # {share: 0.5} if your files all have one mean load, and it varies in time
model:
  init_args:
    stress: false
    head:
      init_args:
        ocv_curve: true  # false for a flat curve, such as that of LFP
        anchor_points: null  # 1.5 if the cell's capacity and your current sensor are exact
trainer:
  max_epochs: 60
  max_time: "00:00:05:00"
  check_val_every_n_epoch: 1
