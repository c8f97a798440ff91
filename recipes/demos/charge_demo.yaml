# The demo: SOH from pieces of the charges of simulated cells. It needs no data.
#   batlight demo
extends: my_cells_soh_charge
data:
  class_path: simulated_charges
  init_args:
    cells: 50
    cycles: 20
    validating_cells: 20
    batch_size: 512
    augmentation:  # so that its intervals also hold for a noisy sensor
      noise_share: 0.8
      noise_volt: 0.006
model:
  init_args:
    embedding:
      init_args:
        d_model: 64
intervals:
  refits: 0  # the validation cells calibrate them
trainer:
  max_epochs: 15
  max_time: null
