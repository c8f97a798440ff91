# Choose at most three of the 24 signals of the Pylontech pack, for pack_avm.
#   batlight select-features --config recipes/studies/pack_features.yaml
recipe: pack_pylontech
overrides:
  - --data.soc_channels=true
  - >-
    --data.pack.channels=["module{}_soc_percent", "module{}_voltage_volt",
    "module{}_current_ampere", "module{}_temperature_celsius"]
most_features: 3
weights: [0.4, 0.1, 0.5]  # of the error, the count and the cost
