about: "Quasi-Monte Carlo: the bootstrap filter on the volatility model"
overrides: [model=stochastic_volatility, model.steps=200, sampler=bootstrap, "sampler.qmc=false,true", "particles=256,2048,16384", "quantiles=[]", workers=1, replications=20]
metrics: [distance_to_exact]
job_plots: false
