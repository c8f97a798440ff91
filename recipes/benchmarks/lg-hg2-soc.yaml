# The packaged model: soc_lg_hg2, with intervals from two refits that each miss a temperature.
#   batlight fit --config lg-hg2-soc
extends: soc_lg_hg2
intervals:
  refits: [[-10 degC], [10 degC]]
