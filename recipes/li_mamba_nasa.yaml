# Li-Mamba on ageing cells: trained on NASA's B0005, tested on B0006.
#   batlight fit --config recipes/li_mamba_nasa.yaml
extends: li_mamba
data:
  class_path: nasa_soc
  init_args:
    period_s: 10  # the cells were logged every 9 to 20 s; a window holds a whole discharge
model:
  init_args:
    stress: false
