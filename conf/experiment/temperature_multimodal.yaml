about: "Das and Vaswani, Figure 1 at mean 0, where the posterior is truly multimodal"
overrides: [model=temperature, model.mean=0, "particles=30,100", replications=1000]
cases:
  eis_mt_1_2_4: [sampler=eis_mt, "sampler.split=[1,2,4]"]
  eis_mt_2_2_3: [sampler=eis_mt, "sampler.split=[2,2,3]"]
  eis: [sampler=eis]
  is_gaussian: [sampler=is_gaussian]
  is_prior: [sampler=is_prior]
metrics: [rmse, ess]
job_plots: false
