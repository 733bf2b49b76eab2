name: fixed_lag
about: Each state given the next few observations too
_target_: pis.samplers.filters.smoothers.FixedLag
lag: 20  # later steps taken into account
