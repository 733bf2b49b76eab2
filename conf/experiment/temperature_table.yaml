about: "Das and Vaswani, Figure 1: error of the estimated field"
overrides: [model=temperature, "particles=30,100", replications=1000]
cases:
  eis_mt_1_2_4: [sampler=eis_mt, "sampler.split=[1,2,4]"]
  eis_mt_2_2_3: [sampler=eis_mt, "sampler.split=[2,2,3]"]
  eis: [sampler=eis]
  is_gaussian: [sampler=is_gaussian]
  is_prior: [sampler=is_prior]
metrics: [nrmse, ess]
job_plots: false
