# SOH from pieces of the charges of 72 second-life NMC cells (Wang, Gao and Tian 2025).
#   batlight fit --config soh_charge_sdu
extends: my_cells_soh_charge
data:
  init_args:
    dataset:
      name: sdu_charge
      description: the charges of Wang, Gao and Tian's cells, as Parquet files,
    files: "*.bdf.parquet"
    labels: capacity.parquet
    rated_capacity_ah: 2.4
    temperature: ambient
    outlier_points: 100  # every label counts
    test_cells: [SDU_03, SDU_09, SDU_15, SDU_21, SDU_27, SDU_33, SDU_39, SDU_45, SDU_51, SDU_57,
      SDU_65, SDU_71, SDU_77, SDU_83]
trainer:
  max_time: null
