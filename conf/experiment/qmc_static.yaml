about: "Quasi-Monte Carlo: importance sampling of the temperature field"
overrides: [model=temperature, "sampler=eis,is_gaussian", "sampler.qmc=false,true", "particles=128,2048", "quantiles=[]", workers=1, replications=100]
metrics: [distance_to_exact]
job_plots: false
