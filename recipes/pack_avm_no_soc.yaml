# pack_avm from the pack's voltage and its modules' currents alone, and with a third branch.
#   batlight fit --config recipes/pack_avm_no_soc.yaml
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
      mamba:  # it remembers more than the 15 hours of their windows
        embedding:
          class_path: linear
          init_args: {d_model: 32}
        encoder:
          class_path: li_mamba
          init_args: {n_layers: 2, d_state: 8}
    optimizer:
      init_args:
        weight_decay: 0.1
trainer:
  max_epochs: 30
