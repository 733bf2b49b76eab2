about: "Slides: the evidence's error against the length of the series"
overrides: [model=linear_gaussian_weak, sampler=bootstrap, "resampler=systematic,none", "model.steps=25,50,100,200,400,800", particles=500, "quantiles=[]", replications=300]
metrics: [log_evidence_mse]
job_plots: false
