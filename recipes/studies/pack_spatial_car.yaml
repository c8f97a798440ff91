# Li-Mamba's spatial encoders, and AVM over two of them, on the 88 cells of a real car.
#   batlight compare --config recipes/studies/pack_spatial_car.yaml
recipes: [pack_car]
variants:
  mean: {model.spatial: mean}
  depthwise: {}
  graphconv: {model.spatial: graphconv}
  AVM:
    model.branches: {depthwise: {}, graphconv: {spatial: graphconv}}
    model.fusion: avm
metrics: [all_rows.mae, all_rows.rmse]
