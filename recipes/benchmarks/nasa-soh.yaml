# The packaged model: soh_nasa, with intervals from four refits that each leave out some cells.
#   batlight fit --config nasa-soh
extends: soh_nasa
intervals:
  refits: 4
