about: "Slides and notes: the noise that each resampler adds"
overrides: [model=linear_gaussian_weak, sampler=bootstrap, "resampler=multinomial,residual,stratified,systematic", resampler.trigger=every, particles=200, replications=1000]
metrics: [distance_to_exact, log_evidence_mse]
job_plots: false
