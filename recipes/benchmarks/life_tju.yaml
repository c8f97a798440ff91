# Rolling forecasts of life on 61 NCA and NCM cells (Zhu et al. 2022).
#   batlight fit --config life_tju
extends: my_cells_life
data:
  init_args:
    dataset:
      name: tju_charge
      description: the capacities of Zhu et al.'s cells, as a Parquet file,
    files: capacity.parquet
    rated_capacity_ah: 3.5
    end_tolerance: 0
    rated_capacities_ah: {"NCMNCA*": 2.5}
    test_cells: [NCA_CY25-025_1_03, NCA_CY25-05_1_02, NCA_CY25-05_1_08, NCA_CY25-05_1_14,
      NCA_CY25-1_1_01, NCA_CY25-1_1_07, NCA_CY45-05_1_01, NCA_CY45-05_1_07, NCA_CY45-05_1_13,
      NCA_CY45-05_1_19, NCA_CY45-05_1_25, NCMNCA_CY25-05_4_01]
model:
  init_args:
    end_of_life_percent: 75
