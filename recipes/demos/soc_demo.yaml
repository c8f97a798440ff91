# The soc_lg_hg2 model on a simulated cell. It needs no data and takes about a minute.
#   batlight fit --config soc_demo
extends: soc_lg_hg2
data:
  class_path: simulated_drive
  init_args:
    period_s: 16
    length: 128
    stride: 16
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 1
