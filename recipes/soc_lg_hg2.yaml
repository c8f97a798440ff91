# SOC on the LG HG2 drive cycles with no initial SOC: a small LSTM and the observer head.
#   batlight fit --config recipes/soc_lg_hg2.yaml
seed_everything: 0
data:
  class_path: lg_hg2
  init_args:
    period_s: 4
    length: 512  # 34 minutes; longer windows carry over less well to other loads
    stride: 128
    random_starts: true
    batch_size: 16
    faults:
      voltage_noise_volt: 0.02
      current_noise_ampere: 0.06
      current_offset_ampere: 0.15
      current_gain_error: 0.005
      temperature_offset_celsius: 1.0
    initial_soc_share: 0.2
    initial_soc_error_percent: 15
model:
  class_path: soc
  init_args:
    stress: true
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
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.0e-2
        weight_decay: 0
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 190
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
