# The pack's SOC from no SOC column: two Li-Mambas that see its modules differently, fused by AVM.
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
