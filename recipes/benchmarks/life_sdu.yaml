# Rolling forecasts of life on 72 second-life NMC cells (Wang, Gao and Tian 2025).
#   batlight fit --config life_sdu
extends: my_cells_life
data:
  init_args:
    dataset:
      name: sdu_charge
      description: the capacities of Wang, Gao and Tian's cells, as a Parquet file,
    files: capacity.parquet
    rated_capacity_ah: 2.4
    end_tolerance: 0
    test_cells: [SDU_03, SDU_09, SDU_15, SDU_21, SDU_27, SDU_33, SDU_39, SDU_45, SDU_51, SDU_57,
      SDU_65, SDU_71, SDU_77, SDU_83]
model:
  init_args:
    end_of_life_percent: 55
