# An extended Kalman filter on a 2RC circuit that is identified from the LG HG2 training data.
#   batlight fit --config soc_ekf
seed_everything: 0
data:
  class_path: lg_hg2
model:
  class_path: soc
  init_args:
    stress: true
    embedding:
      class_path: identity
    encoder:
      class_path: identity
    head:
      class_path: ekf_2rc
    loss:
      class_path: mae
trainer:
  max_epochs: 1  # nothing is learned by gradient
  limit_train_batches: 1
