about: "Beyond the papers: an evolving field about 0, where failures are hard to tell, as sensors and failures grow"
overrides: [model=temperature_dynamic, model.mean=0, model.failure_var=25, model.steps=40, "model.sensors=7,60", "model.p_working=0.9,0.5", replications=10]
cases:
  bootstrap: [sampler=bootstrap, particles=2000]
  eis_mt: [sampler=eis_mt, sampler.split=auto, particles=100]
  enkf: [sampler=enkf]
  local: [sampler=local]
metrics: [rmse, coverage]
job_plots: false
