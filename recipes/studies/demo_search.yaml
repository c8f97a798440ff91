# Search encoders, widths and learning rates for a small, accurate model. It needs no data.
#   batlight tune --config recipes/studies/demo_search.yaml
recipe: demo
overrides:
  trainer.max_epochs: 8
space:
  model.encoder:
    mamba:
      model.encoder.d_state: [4, 8]
    lstm:
      model.encoder.n_layers: {low: 1, high: 2}
  model.embedding.d_model: {low: 8, high: 32, step: 8}
  model.optimizer.lr: {low: 3.0e-4, high: 3.0e-2, log: true}
objectives: [val_mae, parameters]
trials: 16
