about: "Slides: the volatility filter with and without resampling"
overrides: [model=stochastic_volatility, "resampler=systematic,none", resampler.threshold=0.3, particles=500, replications=50]
metrics: [rmse, ess]
job_plots: false
