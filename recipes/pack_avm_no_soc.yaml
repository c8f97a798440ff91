# pack_avm from the modules' voltages, currents and temperatures alone, with windows of 11 hours.
#   batlight fit --config recipes/pack_avm_no_soc.yaml
extends: pack_avm
data:
  init_args:
    soc_channels: false
    channels: []
    pack:
      cells: 6
      channels: ["module{}_voltage_volt", "module{}_current_ampere", "module{}_temperature_celsius"]
    length: 288
    stride: 288
    batch_size: 2
model:
  init_args:
    branches:
      bigru:
        encoder:
          init_args: {pool: 12}
      informer:
        encoder:
          init_args: {pool: 12}
