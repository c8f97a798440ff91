# A small SambaMixer's class token, backbone, resampling and encodings (its Tables VIII to XI).
#   batlight compare --config recipes/studies/sambamixer_ablations.yaml
# For the paper's size, on a GPU, add: --recipes [sambamixer_l] --overrides {}
recipes: [sambamixer_xs]
overrides:
  data.length: 48
  model.embedding.d_model: 32
  trainer.max_epochs: 30
variants:
  as in the paper: {}
  class token at the head: {model.embedding.cls_position: head}
  class token in the middle: {model.embedding.cls_position: middle}
  class token at the tail: {model.embedding.cls_position: tail}
  plain Mamba: {model.encoder: mamba}
  linear resampling: {data.resampler: linear}
  random resampling: {data.resampler: random}
  sample time alone: {model.embedding.encode_cycle_gap: false}
  no encoding: {model.embedding.encode_cycle_gap: false, model.embedding.encode_sample_time: false}
