about: "Beyond the papers: Lorenz-96 with noisy dynamics, as the size grows and sensors fail"
overrides: [model=lorenz96, model.process_sd=0.2, model.steps=250, "model.size=5,10,40", replications=10, reference=false]
cases:
  bootstrap: [sampler=bootstrap, particles=2000]
  optimal: [sampler=optimal, particles=2000]
  eis_mt: [sampler=eis_mt, sampler.split=auto, particles=100]
  enkf: [sampler=enkf]
  local: [sampler=local]
  bootstrap_failing: [sampler=bootstrap, particles=2000, model.p_working=0.8]
  eis_mt_failing: [sampler=eis_mt, sampler.split=auto, particles=100, model.p_working=0.8]
  enkf_failing: [sampler=enkf, model.p_working=0.8]
  local_failing: [sampler=local, model.p_working=0.8]
metrics: [settled_rmse, settled_coverage]
job_plots: false
