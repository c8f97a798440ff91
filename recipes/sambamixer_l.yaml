# SambaMixer-L (48.7 M parameters) on NASA-L, as in the paper. Its 60 epochs take hours on a CPU.
#   batlight fit --config recipes/sambamixer_l.yaml
seed_everything: 0
mixed_precision: true  # bf16, if the GPU or the processor has it
smaller_recipe: sambamixer_xs
data:
  class_path: nasa
  init_args:
    split: L
    channels: [current_ampere, voltage_volt, surface_temperature_celsius]
    length: 128
    resampler: anchors
    batch_size: 32
model:
  class_path: soh
  init_args:
    embedding:
      class_path: linear
      init_args:
        d_model: 768
        encode_sample_time: true
        encode_cycle_gap: true
        cls_position: null
    encoder:
      class_path: sambamixer
      init_args:
        n_layers: 12
        d_state: 24
        d_conv: 4
        expand: 2
        drop_path: 0.2
    head:
      class_path: mlp
    loss:
      class_path: mse
    micro_batch_size: 12  # the gradient of all 32, in less memory
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 1.0e-4
        betas: [0.9, 0.999]
        weight_decay: 0.05
        fused: true
    lr_scheduler:
      class_path: torch.optim.lr_scheduler.StepLR
      init_args:
        step_size: 20
        gamma: 0.5
trainer:
  max_epochs: 60
