# A template: SOC and capacity from logs of the field that have no labels.
#   batlight fit --config my_field_soc --data.files "logs/*.csv" --data.rated_capacity_ah 120 --data.chemistry nmc --data.series 96
# Or edit a copy: batlight recipes copy my_field_soc
seed_everything: 0
data:
  class_path: soc_field_files
  init_args:
    files: cells  # a file, a folder, or a pattern such as "logs/**/*.csv"
    rated_capacity_ah: 2.5  # of the cell or the pack, from its data sheet
    chemistry: nmc  # also for NCA and LCO; or lfp
    series: 1  # the number of cells whose sum the voltage is
    capacity: auto  # what 100 points stand for; or rated, or curve
    cell_from: file  # or folder, if a folder's files are one battery's log
    # bms_column: SOC  # it is only drawn beside the estimate
    # read:  # only if `batlight inspect FILE` asks for it
    #   columns: {voltage: U_pack}
    #   sign: discharge-positive
    split_by: time
    val_fraction: 0.1
    test_fraction: 0.1
    guard: true
    period_s: 10
    max_gap_s: 300  # above the longest time between two samples; a longer pause is a sleep
    length: 180
    stride: 2
    random_starts: true
    batch_size: 48
    service:
      least_capacity: 0.7  # train for cells that have aged this far
      most_offset_c_rate: 0.05  # and for a current sensor that is off by this much
      misfit_share: 0.3  # and for loads that the logs lack
      long_share: 0.3
      long_factor: 8
model:
  class_path: soc_field
  init_args:
    embedding:
      class_path: linear
      init_args:
        d_model: 8
    encoder:
      class_path: identity
    head:  # logs of LFP, or without full and deep cycles, get the head field_adaptive instead
      class_path: field
      init_args:
        max_correction: 2
    loss:
      class_path: mae
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.5e-2
        weight_decay: 0.03
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 8
  limit_train_batches: 50  # so the time does not grow with the logs
  check_val_every_n_epoch: 8  # the voltage is too coarse a measure to choose an epoch
  gradient_clip_val: 1.0
