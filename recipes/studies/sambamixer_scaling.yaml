# Four small sizes of SambaMixer on its three training sets (its Tables V and VI).
#   batlight compare --config recipes/studies/sambamixer_scaling.yaml
# For the paper's sizes, on a GPU, add: --overrides {} --variants {}
#   --recipes [sambamixer_s,sambamixer_m,sambamixer_l,sambamixer_xl]
recipes: [sambamixer_xs]
overrides:
  data.length: 48
  trainer.max_epochs: 30
variants:  # widths and depths in the paper's proportions
  width 12: {model.embedding.d_model: 12, model.encoder.n_layers: 1}
  width 24: {model.embedding.d_model: 24, model.encoder.n_layers: 1}
  width 36: {model.embedding.d_model: 36, model.encoder.n_layers: 2}
  width 48: {model.embedding.d_model: 48, model.encoder.n_layers: 2}
grid:
  data.split: [S, M, L]
