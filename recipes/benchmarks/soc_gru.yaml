# A baseline for Li-Mamba: a GRU of 2 × 128, with its data and training.
#   batlight fit --config soc_gru
extends: soc_lstm
model:
  init_args:
    encoder:
      class_path: gru
      init_args:
        hidden_size: 128
        n_layers: 2
