# lg-hg2-bms with an LSTM that fits the same budget of instructions.
#   batlight fit --config bms_lg_hg2_lstm
extends: lg-hg2-bms
model:
  init_args:
    embedding:
      init_args:
        d_model: 8
    encoder:
      class_path: lstm
      init_args:
        hidden_size: 20
        n_layers: 1
