# The soc_lg_hg2 model on a simulated cell. It needs no data and takes about a minute.
#   batlight fit --config recipes/soc_demo.yaml
extends: soc_lg_hg2
data:
  class_path: simulated_drive
trainer:
  max_epochs: 20
