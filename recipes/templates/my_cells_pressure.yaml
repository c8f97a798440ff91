# A template: Mamba-PG on your cycler files with gas pressure, leaving out each cell in turn.
#   batlight fit --config my_cells_pressure --data.files cells --data.rated_capacity_ah 5 --all_folds
# Edit a copy if your column is not called "pressure": batlight recipes copy my_cells_pressure
extends: mamba_pg
data:
  init_args:
    dataset: null
    files: cells  # a folder, or a pattern such as "cells/**/*.csv"
    cell_from: file  # or folder, or a pattern such as '(cell\d+)'
    rated_capacity_ah: 2.5
    channels: [voltage_volt, current_ampere, pressure]  # as `batlight inspect FILE` names it
    zeroed_channels: []  # an absolute pressure has a true zero, and its rise shows the age
    period_s: 30  # 200 steps should span about a discharge
model:
  init_args:
    embedding:
      init_args:
        channel: pressure
trainer:
  max_epochs: 60
