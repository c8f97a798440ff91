# The SOC of a real pack from three selected features: a BiGRU and an Informer, fused by AVM.
#   batlight fit --config recipes/pack_avm.yaml
extends: pack_pylontech
data:
  init_args:
    pack: null
    soc_channels: true
    # As chosen by: batlight select-features --config pack_features
    channels: [module3_soc_percent, module2_soc_percent, module5_soc_percent]
    scaling: symmetric
    length: 64
    stride: 64
    batch_size: 4
model:
  init_args:
    embedding:
      init_args:
        d_model: 16
    spatial: null
    encoder: null
    branches:
      bigru:
        encoder:
          class_path: bigru
          init_args: {hidden_size: 32, context: 12, pool: 4}
      informer:
        encoder:
          class_path: informer
          init_args: {context: 12, pool: 4}
    fusion:
      class_path: avm
    optimizer:
      init_args:
        lr: 1.0e-2
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 2
