# SOH from the first 600 s of a NASA discharge: a ridge regression for each load and temperature.
#   batlight fit --config recipes/soh_nasa_partial.yaml
seed_everything: 0
data:
  class_path: nasa
  init_args:
    split: L
    window:
      phase: discharge
      time_s: [0, 560]  # under load, which starts up to 36 s into a record
      with_rest: true
    channels: [voltage_volt, current_ampere, surface_temperature_celsius, rest_voltage_volt]
    length: 32
model:
  class_path: soh
  init_args:
    embedding:
      class_path: identity
    encoder:
      class_path: identity
    head:
      class_path: local_ridge
    loss:
      class_path: mae
trainer:
  max_epochs: 1  # nothing is learned by gradient
  limit_train_batches: 1
