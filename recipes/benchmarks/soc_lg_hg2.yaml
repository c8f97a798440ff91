# SOC on the LG HG2 drive cycles with no initial SOC: a small LSTM and the observer head.
#   batlight fit --config soc_lg_hg2
seed_everything: 0
data:
  class_path: lg_hg2
  init_args:
    period_s: 8
    length: 384  # 51 minutes
    stride: 64
    random_starts: true
    batch_size: 16
    faults:
      voltage_noise_volt: 0.02
      current_noise_ampere: 0.06
      current_offset_ampere: 0.15
      current_gain_error: 0.005
      temperature_offset_celsius: 0.6
      resistance_offset_ohm: 0.003
    load_scaling:  # the mixed cycles all have one mean load
      share: 0.5
    initial_soc_share: 0.2
    initial_soc_error_percent: 15
model:
  class_path: soc
  init_args:
    choose_on_cold_starts: true
    stress: true
    stress_offsets_ampere: [0.03, 0.1, 0.3]
    embedding:
      class_path: linear
      init_args:
        d_model: 16
    encoder:
      class_path: lstm
      init_args:
        hidden_size: 32
        n_layers: 1
    head:
      class_path: observer
      init_args:
        memory_s: 10000
        ocv_curve: true
        anchor_points: 1.5
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.0e-2
        weight_decay: 0.03
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 300
  check_val_every_n_epoch: 10
  gradient_clip_val: 1.0
