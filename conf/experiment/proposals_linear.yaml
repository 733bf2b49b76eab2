about: "Slides: proposals on the linear model"
overrides: [model=linear_gaussian, "sampler=bootstrap,optimal,auxiliary", particles=200, replications=500]
metrics: [distance_to_exact, log_evidence_mse]
job_plots: false
