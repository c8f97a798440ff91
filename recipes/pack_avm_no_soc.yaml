# The pack's SOC without an SOC column: AVM fuses two Li-Mambas with different spatial encoders.
#   batlight fit --config recipes/pack_avm_no_soc.yaml
extends: pack_pylontech
model:
  init_args:
    branches:
      depthwise: {}
      spread:
        spatial: spread
    fusion:
      class_path: avm
