# The packaged model: SOH from the charges and rests of Zhu et al.'s 55 NCA cells.
#   batlight fit --config tju-nca-soh
extends: my_cells_soh_charge
data:
  init_args:
    dataset:
      name: tju_charge
      description: the charges of Zhu et al.'s cells, as Parquet files,
    files: "NCA_*.bdf.parquet"
    labels: capacity.parquet
    rated_capacity_ah: 3.5
    rest_files: ../tju_relaxation/NCA_*.bdf.parquet
    temperature: ambient
    outlier_points: 100  # every label counts
    test_cells: [NCA_CY25-025_1_03, NCA_CY25-05_1_02, NCA_CY25-05_1_08, NCA_CY25-05_1_14,
      NCA_CY25-1_1_01, NCA_CY25-1_1_07, NCA_CY45-05_1_01, NCA_CY45-05_1_07, NCA_CY45-05_1_13,
      NCA_CY45-05_1_19, NCA_CY45-05_1_25]
trainer:
  max_time: null
