# A baseline for Li-Mamba: a GRU of 2 × 128, with its data and training.
#   batlight fit --config recipes/soc_gru.yaml
extends: soc_lstm
model:
  init_args:
    encoder:
      class_path: gru
      init_args:
        hidden_size: 128
        n_layers: 2
