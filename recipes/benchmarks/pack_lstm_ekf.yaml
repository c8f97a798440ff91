# The LSTM-EKF baseline for pack_avm: a Kalman filter over the readings of an LSTM.
#   batlight fit --config pack_lstm_ekf
extends: pack_avm
model:
  init_args:
    branches: null
    fusion: null
    encoder:
      class_path: lstm
      init_args: {hidden_size: 32, n_layers: 1}
    head:
      class_path: kalman
