# A baseline for Li-Mamba: a causal Conformer, with its data and training.
#   batlight fit --config soc_conformer
extends: soc_lstm
model:
  init_args:
    encoder:
      class_path: conformer
      init_args:
        n_layers: 2
