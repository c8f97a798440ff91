# The packaged model: soh_nasa_partial, with intervals from four refits, each without some cells.
#   batlight fit --config nasa-soh-partial
extends: soh_nasa_partial
intervals:
  refits: 4
