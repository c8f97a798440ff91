# SambaMixer-S (4.7 M parameters) on NASA-L, as in the paper.
#   batlight fit --config recipes/sambamixer_s.yaml
extends: sambamixer_l
model:
  init_args:
    embedding:
      init_args:
        d_model: 256
    encoder:
      init_args:
        n_layers: 8
        d_state: 16
