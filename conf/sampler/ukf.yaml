defaults: [ekf, _self_]
name: ukf
about: Unscented Kalman filter
transform: unscented
