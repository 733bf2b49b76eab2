_target_: gompertz.Gompertz
r: 0.2
sigma: 0.2
K: 1.0
tau: 0.1
priors:
  r: [lognormal, -2, 1]
  sigma: [lognormal, -2, 1]
  K: [lognormal, 0, 0.5]
