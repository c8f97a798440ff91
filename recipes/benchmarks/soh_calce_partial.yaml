# SOH from the charge between 3.9 and 4.1 V of CALCE's CS2 cells, with one cell left out.
#   batlight fit --config soh_calce_partial --data.test_cells [CS2_35]
extends: my_cells_soh
data:
  init_args:
    dataset:
      name: calce_cs2
      description: the cells CS2_35, CS2_36 and CS2_37 from CALCE, University of Maryland,
    files: .
    cell_from: (CS2_\d+)
    test_cells: [CS2_37]
    rated_capacity_ah: 1.1
    min_soh_percent: 70
    window:
      phase: charge
      time_s: null
      voltage_volt: [3.9, 4.1]
    channels: [voltage_volt, discharged_ah]
