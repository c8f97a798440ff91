# Coulomb counting from a voltage look-up that is fitted to the LG HG2 training data.
#   batlight fit --config soc_coulomb
extends: soc_ekf
model:
  init_args:
    head:
      class_path: coulomb_counting
