name: kalman
about: Kalman filter
_target_: pis.samplers.filters.gaussian.Kalman
