about: "Notes: the decay of the weights in radar tracking"
overrides: [model=radar_tracking, "sampler=optimal,bootstrap", "resampler=systematic,none", particles=1000, replications=200]
metrics: [rmse, ess]
job_plots: false
