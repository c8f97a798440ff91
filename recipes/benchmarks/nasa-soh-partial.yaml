# The packaged model: soh_nasa_partial, with intervals from four refits that each miss some cells.
#   batlight fit --config nasa-soh-partial
extends: soh_nasa_partial
intervals:
  refits: 4
