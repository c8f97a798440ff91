# SOH from the first 600 s of a NASA discharge: the mean of a local ridge regression and an MLP.
#   batlight fit --config soh_nasa_partial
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
    batch_size: 64
    faults:  # for the MLP; or the sensors and the contacts would give the cell away
      voltage_noise_volt: 0.002
      current_gain_error: 0.02
      temperature_offset_celsius: 2.0
      resistance_offset_ohm: 0.035
model:
  class_path: soh
  init_args:
    encoder:
      class_path: identity
    branches:
      local_ridge:
        embedding: identity
        head: local_ridge
      mlp:
        embedding:
          class_path: curve
          init_args:
            levels: [voltage_volt, current_ampere, surface_temperature_celsius]
            slopes: [voltage_volt]
        head:
          class_path: mlp
          init_args: {hidden_layers: 1}
    fusion:
      class_path: fixed
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 5.0e-3
        weight_decay: 0.3
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 120
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
