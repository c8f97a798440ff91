# The soh_nasa model on simulated ageing cells. It needs no data and takes under a minute.
#   batlight fit --config recipes/demo.yaml
extends: soh_nasa
data:
  class_path: simulated_ageing
  init_args:
    length: 64
trainer:
  max_epochs: 30
