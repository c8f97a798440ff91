# my_cells_soc on Stanford's NMC cell: it trains on the new cell, and tests on the aged one.
#   batlight fit --config bms_stanford_m50t
extends: my_cells_soc
data:
  init_args:
    dataset:
      name: stanford_m50t
      description: Pozzato, Allam and Onori's M50T logs with a reference SOC, as Parquet files,
    files: "*.parquet"
    rated_capacity_ah: 4.85
    label_column: soc_percent
    val_cells: [hppc_n75]
    test_cells: [hppc_n125, hppc_n200, udds_n1]
    score_period_s: 1
    max_gap_s: 60
