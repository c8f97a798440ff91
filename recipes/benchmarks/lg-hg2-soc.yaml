# The packaged model: soc_lg_hg2, with intervals from two refits, each without one temperature.
#   batlight fit --config lg-hg2-soc
extends: soc_lg_hg2
intervals:
  refits: [[-10 degC], [10 degC]]
