name: enkf
about: Ensemble transform Kalman filter, localised where the model has positions; approximate, for large states
_target_: pis.samplers.ensemble.enkf.EnsembleKalman
recommended: {particles: 20}
radius: auto  # distance at which a reading counts 0.6 times, in the positions' units; inf: not localised; auto: chosen from the data
inflation: auto  # factor on the members' spread after each update; 1: none; auto: chosen from the data
