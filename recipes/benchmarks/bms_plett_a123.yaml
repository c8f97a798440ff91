# my_cells_soc on Plett's LFP cell, split by temperature. Its terms forbid commercial use.
#   batlight fit --config bms_plett_a123
extends: my_cells_soc
data:
  init_args:
    dataset:
      name: plett_a123
      description: Plett's A123 logs with a reference SOC, as Parquet files,
    files: "*.parquet"
    rated_capacity_ah: 2.05
    label_column: soc_percent
    val_cells: [dyn_15degC, ocv_discharge_15degC, ocv_charge_15degC]
    test_cells: [dyn_n5degC, ocv_discharge_n5degC, ocv_charge_n5degC, dyn_35degC,
      ocv_discharge_35degC, ocv_charge_35degC]
    score_period_s: 2
    max_gap_s: 60
trainer:
  max_epochs: 30
  max_time: null
