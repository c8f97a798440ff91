# Rolling forecasts of life on 123 fast-charged LFP cells (Severson et al. 2019).
#   batlight fit --config life_severson
extends: my_cells_life
data:
  init_args:
    dataset:
      name: severson
      description: the cells of Severson et al., as Parquet files,
    files: capacity.parquet
    rated_capacity_ah: 1.1
    end_tolerance: 0
    lives: cells.csv
    train_cells: [train_01, train_02, train_03, train_04, train_05, train_06, train_07, train_08,
      train_09, train_10, train_11, train_12, train_13, train_14, train_15, train_16, train_17,
      train_18, train_19, train_20, train_21, train_22, train_23, train_24, train_25, train_26,
      train_27, train_28, train_29, train_30, train_31, train_32, train_33, train_34, train_35,
      train_36, train_37, train_38, train_39, train_40, train_41]
model:
  init_args:
    end_of_life_percent: 80
    group_by: '(.+)_\d+'
