# A small SambaMixer on NASA-L that trains in about 5 minutes on two cores. Not in the paper.
#   batlight fit --config recipes/sambamixer_xs.yaml
extends: sambamixer_l
smaller_recipe: null
model:
  init_args:
    micro_batch_size: null
    embedding:
      init_args:
        d_model: 48
    encoder:
      init_args:
        n_layers: 2
        d_state: 8
        drop_path: 0.1
    optimizer:
      init_args:
        lr: 2.0e-3
    lr_scheduler:
      class_path: batlight.training.WarmupCosine
trainer:
  max_epochs: 50
  gradient_clip_val: 1.0
