_target_: epidemic.Epidemic
contact: 3.8
recovery: 2
reported: 0.058
dispersion: 10
susceptible: 0.59
population: 38000
steps: 42
compiled: true
priors:
  contact: [uniform, 1, 80]
  reported: [uniform, 0, 1]
  susceptible: [uniform, 0, 1]
