name: ekf
about: Extended Kalman filter
_target_: pis.samplers.filters.gaussian.NonlinearKalman
transform: taylor  # or unscented
