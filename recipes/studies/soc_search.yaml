# Search soc_lg_hg2 for cold starts and current offsets, with 0 °C held out for validation.
#   batlight tune --config recipes/studies/soc_search.yaml
recipe: soc_lg_hg2
overrides:
  data.val_temperatures: [0]
  model.baselines: []
  model.stress_offsets_ampere: [0.1]
  trainer.max_epochs: 100
  trainer.check_val_every_n_epoch: 100
space:
  data.length: [384, 640]
  data.load_scaling.exponent: {low: 0.6, high: 1.0}
  data.faults.temperature_offset_celsius: {low: 0.5, high: 5.0, log: true}
  data.faults.resistance_offset_ohm: [0, 0.003]
  model.embedding:
    linear: {}
    gated: {model.embedding.channel: [surface_temperature_celsius]}
  model.optimizer.weight_decay: [0, 0.03]
objectives:
  - val_stress.cold_start.mae + val_stress.offset_+0.1A.mae + val_stress.offset_-0.1A.mae
trials: 12
