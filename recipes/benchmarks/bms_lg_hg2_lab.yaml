# The network of lg-hg2-bms on the laboratory protocol: single discharges, and the stress suite.
#   batlight fit --config bms_lg_hg2_lab
extends: lg-hg2-bms
data:
  class_path: lg_hg2
  init_args:
    length: 360
    stride: 20
    batch_size: 24
    service:
      misfit_share: 0
      long_share: 0.4
      long_factor: 4
model:
  init_args:
    stress: true
    stress_offsets_ampere: [0.03, 0.1]
    service_suite: false
trainer:
  max_epochs: 24
