# A baseline for Li-Mamba: dilated convolutions and a GRU, with its data and training.
#   batlight fit --config soc_gru_tcn
extends: soc_lstm
model:
  init_args:
    encoder:
      class_path: gru_tcn
      init_args:
        hidden_size: 128
        n_layers: 4
