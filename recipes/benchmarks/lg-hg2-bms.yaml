# The packaged model: my_cells_soc with Mamba, on whole days of the LG HG2 cell.
#   batlight fit --config lg-hg2-bms
extends: my_cells_soc
data:
  init_args:
    dataset:
      name: lg_hg2_days
      description: Kollmeyer's LG HG2 drive cycles, joined with their rests and charges,
    files: "*.parquet"
    rated_capacity_ah: 3.0
    label_column: soc_percent
    val_cells: [val_n20degC, val_n10degC, val_0degC, val_10degC, val_25degC]
    test_cells: [test_n20degC, test_n10degC, test_0degC, test_10degC, test_25degC, test_40degC]
    score_period_s: 1
    max_gap_s: 60
    length: 180  # short windows give many cold starts
    stride: 10
    batch_size: 48
    service:
      misfit_share: 0  # the days hold many loads
      long_share: 0.3
      long_factor: 8
model:
  init_args:
    embedding:
      init_args:
        d_model: 10
    encoder:  # the largest that takes about 40,000 instructions a step on a Cortex-M7
      class_path: mamba
      init_args:
        n_layers: 1
        d_state: 4
    head:
      init_args:
        max_correction: 3
trainer:
  max_epochs: 44
  max_time: null
