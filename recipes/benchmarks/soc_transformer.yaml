# A baseline for Li-Mamba: a causal Transformer, with its data and training.
#   batlight fit --config soc_transformer
extends: soc_lstm
model:
  init_args:
    encoder:
      class_path: transformer
      init_args:
        n_layers: 4
