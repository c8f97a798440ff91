# SOH from the rest after a full charge alone, on 55 NCA cells (Zhu et al. 2022).
#   batlight fit --config soh_rest_tju
extends: my_cells_soh_charge
data:
  init_args:
    dataset:
      name: tju_relaxation
      description: the rests of Zhu et al.'s cells, as Parquet files,
    files: "NCA_*.bdf.parquet"
    labels: capacity.parquet
    rated_capacity_ah: 3.5
    temperature: ambient
    outlier_points: 100  # every label counts
    test_cells: [NCA_CY25-025_1_03, NCA_CY25-05_1_02, NCA_CY25-05_1_08, NCA_CY25-05_1_14,
      NCA_CY25-1_1_01, NCA_CY25-1_1_07, NCA_CY45-05_1_01, NCA_CY45-05_1_07, NCA_CY45-05_1_13,
      NCA_CY45-05_1_19, NCA_CY45-05_1_25]
intervals:
  refit_effort: 0.4
trainer:
  max_time: null
  max_epochs: 5  # longer training only fits the training cells better
