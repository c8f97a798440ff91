# Search soh_nasa_partial. It validates on held-out training cells that resemble the test cells.
#   batlight tune --config recipes/studies/nasa_partial_search.yaml
recipe: soh_nasa_partial
overrides:
  trainer.check_val_every_n_epoch: 120  # or the held-out cells would also choose the epoch
space:
  data.faults.resistance_offset_ohm: {low: 0.005, high: 0.06, log: true}
  data.faults.temperature_offset_celsius: {low: 0.5, high: 6.0, log: true}
  data.length: [16, 32]
  model.branches.local_ridge.head.penalty: {low: 3.0e-4, high: 0.03, log: true}
  model.optimizer.weight_decay: {low: 0.03, high: 1.0, log: true}
repeats:
  - {data.val_cells: [B0005, B0046]}
  - {data.val_cells: [B0018, B0048]}
trials: 12
