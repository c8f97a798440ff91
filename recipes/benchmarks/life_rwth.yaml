# Rolling forecasts of life from the check-ups of 40 NMC cells (Baumhöfer et al. 2014).
#   batlight fit --config life_rwth
extends: my_cells_life
data:
  init_args:
    dataset:
      name: rwth_capacity
      description: the capacities of RWTH Aachen's cells, as a Parquet file,
    files: capacity.parquet
    rated_capacity_ah: 1.85
    end_tolerance: 0
    test_cells: [epSanyo004, epSanyo010, epSanyo016, epSanyo022, epSanyo028, epSanyo034, epSanyo040,
      epSanyo046]
model:
  init_args:
    end_of_life_percent: 70
