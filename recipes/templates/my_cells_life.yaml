# A template: remaining life, from cycler logs or from tables of capacities.
#   batlight fit --config my_cells_life --data.files capacities.csv --data.rated_capacity_ah 3.5 --model.end_of_life_percent 75
# Or edit a copy: batlight recipes copy my_cells_life
seed_everything: 0
data:
  class_path: life_files
  init_args:
    files: cells  # a table with cell, cycle and capacity; a folder; or a pattern
    rated_capacity_ah: 2.5  # the capacity that is 100 % SOH
    cell_from: file  # for logs: or folder, or a pattern such as '(cell\d+)'
    test_cells: []  # by default every fifth of those that have reached their end
model:
  class_path: life
  init_args:
    end_of_life_percent: 80
    embedding:
      class_path: identity
    encoder:
      class_path: identity
    head:
      class_path: life
    loss:
      class_path: mae
trainer:
  max_epochs: 1  # the head is solved for, and not trained
