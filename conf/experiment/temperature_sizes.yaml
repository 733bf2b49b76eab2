about: "Beyond the paper: error and time for large fields, with 100 particles"
overrides: [model=temperature, "model.sensors=7,50,200,1000", particles=100, workers=1, replications=20]
cases:
  auto: [sampler=eis_mt, sampler.split=auto]
  eis_mt: [sampler=eis_mt]
  indicators: [sampler=indicators]
  is_gaussian: [sampler=is_gaussian]
  is_prior: [sampler=is_prior]
metrics: [rmse]
job_plots: false
