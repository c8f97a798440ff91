# Mamba-PG on a POLISOC cell, with its thickness in place of gas pressure: DST, then drive cycles.
#   batlight fit --config recipes/mamba_pg_thickness.yaml
# For the LFP cell, add: --data.files LFP --data.rated_capacity_ah 25
extends: mamba_pg
data:
  init_args:
    dataset:
      name: polisoc
      description: Clerici's POLISOC data, with its folders LFP and NMC,
    files: NMC
    read:
      units: {time: s, current: A}
      sign: discharge-positive
    cell_from: (DST|DriveCycle)
    test_cells: [DriveCycle]
    rated_capacity_ah: 7.95
    capacity: rated
    initial_soc_percent: 100
    count_column: TrueCurrent  # the model gets the data set's faulty sensor
    channels: [voltage_volt, current_ampere, Deformation]
    zeroed_channels: [Deformation]  # some files are zeroed at their end, which leaks the future
    faults: null  # it tests on the same cell
    period_s: 10
    stride: 25
model:
  init_args:
    embedding:
      init_args:
        channel: Deformation
trainer:
  max_epochs: 60
