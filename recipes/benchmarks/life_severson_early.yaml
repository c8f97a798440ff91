# Cycle life from the first 100 cycles, with the discharge curves (Severson et al. 2019).
#   batlight fit --config life_severson_early
extends: life_severson
data:
  init_args:
    files: "*.bdf.parquet"
    labels: capacity.parquet
    at_cycle: 100
