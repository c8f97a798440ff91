# A baseline for Li-Mamba: an LSTM of 2 × 128 and a linear output, with its data and training.
#   batlight fit --config soc_lstm
extends: li_mamba
model:
  init_args:
    encoder:
      class_path: lstm
      init_args:
        hidden_size: 128
        n_layers: 2
    head:
      class_path: mlp
      init_args:
        hidden_layers: 0
    loss:
      class_path: mae
