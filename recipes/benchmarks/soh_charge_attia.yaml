# SOH from pieces of the fast charges of 25 LFP cells (Attia et al. 2020).
#   batlight fit --config soh_charge_attia
extends: my_cells_soh_charge
data:
  init_args:
    dataset:
      name: attia_charge
      description: the charges of Attia et al.'s cells, as Parquet files,
    files: "*.bdf.parquet"
    labels: capacity.parquet
    rated_capacity_ah: 1.1
    temperature: ambient
    outlier_points: 100  # every label counts
    test_cells: [ATTIA_03, ATTIA_11, ATTIA_22, ATTIA_31, ATTIA_42]
trainer:
  max_time: null
