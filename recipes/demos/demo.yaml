# The soh_nasa model on simulated ageing cells. A quick test bed for plugins; it needs no data.
#   batlight fit --config demo
extends: soh_nasa
data:
  class_path: simulated_ageing
  init_args:
    channels: [current_ampere, voltage_volt, surface_temperature_celsius, discharged_ah]
    length: 64
model:
  init_args:
    head:
      init_args:
        max_gate: 2.0  # these cells reach their cut-off before they are empty
    optimizer:
      init_args:
        lr: 3.0e-3
trainer:
  max_epochs: 30
