# Ablations of a small Li-Mamba on LG HG2: its head, its K, and attention in place of the scan.
#   batlight compare --config recipes/studies/li_mamba_ablations.yaml
# For the paper's size, add: --overrides {}
recipes: [li_mamba_lg_hg2]
overrides:
  data.period_s: 16
  data.length: 128
  data.stride: 64
  data.random_starts: true
  data.batch_size: 16
  model.stress: false
  model.service_suite: false
  model.embedding.d_model: 32
  model.encoder.n_layers: 2
  model.encoder.d_state: 8
  model.optimizer.lr: 5.0e-3
  trainer.check_val_every_n_epoch: 4
  trainer.gradient_clip_val: 1.0
variants:
  as in the paper: {}
  plain head: {model.head: mlp}
  K = 8: {model.encoder.kernel_length: 8}
  K = 16: {model.encoder.kernel_length: 16}
  K = 64: {model.encoder.kernel_length: 64}
  attention: {model.encoder.mixer: attention}
