# my_cells_soc on CALCE's LFP cells: it trains on US06, and tests on FUDS and a whole day.
#   batlight fit --config bms_calce_a123
extends: my_cells_soc
data:
  init_args:
    dataset:
      name: calce_a123
      description: CALCE's A123 logs with a reference SOC, as Parquet files,
    files: "*.parquet"
    rated_capacity_ah: 1.1
    label_column: soc_percent
    val_cells: [us06_20degC]
    test_cells: [fuds_0degC, fuds_10degC, fuds_20degC, fuds_25degC, fuds_30degC, fuds_40degC,
      fuds_50degC, day_20degC]
    score_period_s: 1
    max_gap_s: 400
