about: "Beyond the paper: the automatic split, eigen-tracking and sampling the indicators, at mean 0"
overrides: [model=temperature, model.mean=0, "particles=30,100", replications=1000]
cases:
  auto: [sampler=eis_mt, sampler.split=auto]
  indicators: [sampler=indicators]
  eigen: [sampler=eis_mt, sampler.tracking=eigen]
  eis_mt_1_2_4: [sampler=eis_mt]
  eis_mt_2_2_3: [sampler=eis_mt, "sampler.split=[2,2,3]"]
  eis: [sampler=eis]
  is_gaussian: [sampler=is_gaussian]
  is_prior: [sampler=is_prior]
metrics: [rmse, coverage, unimodal_rate_estimate]
job_plots: false
