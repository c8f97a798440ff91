# pack_avm from the pack's voltage and its modules' currents alone, with windows of 15 hours.
#   batlight fit --config recipes/pack_avm_windows.yaml
extends: pack_avm
data:
  init_args:
    soc_channels: false
    channels: [voltage_volt]
    pack:
      cells: 6
      channels: ["module{}_current_ampere"]
    scaling: standard  # rare peaks of current would squeeze the rest into a corner of (-1, 1)
    length: 288
    stride: 288
    batch_size: 2
model:
  init_args:
    branches:
      bigru:
        encoder:
          init_args: {context: 16, pool: 12}
      informer:
        encoder:
          init_args: {context: 16, pool: 12}
    optimizer:
      init_args:
        weight_decay: 0.1
trainer:
  max_epochs: 30
