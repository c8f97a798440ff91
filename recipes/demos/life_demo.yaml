# Remaining life of simulated cells with knees. It needs no data.
#   batlight fit --config life_demo
extends: my_cells_life
data:
  class_path: simulated_lives
