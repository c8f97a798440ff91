# A template: SOC and capacity from one slow test, or from a table of the OCV against the SOC.
#   batlight fit --config my_slow_test_soc --data.files slow.csv --data.rated_capacity_ah 2.5
# my_cells_soc hands over to it if its only file is such a test or table.
data:
  class_path: slow_test
  init_args:
    files: slow.csv  # a charge, a discharge or both, at C/5 or slower
    rated_capacity_ah: 2.5  # the charge of 100 SOC points
    # chemistry: nmc  # or lfp; by default the curve tells
    # read:  # only if `batlight inspect FILE` asks for it
    #   columns: {voltage: U_cell}
    #   units: {current: mA}
    max_gap_s: 900  # in use, above the longest time between two samples; a longer pause is a rest
model:
  class_path: soc_slow_test
