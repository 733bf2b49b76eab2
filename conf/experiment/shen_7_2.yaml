about: "Shen, Figure 7.2, measured: time against particles, for 20 sinusoids"
overrides: [model=sinusoids, model.frequencies=null, sampler.start=prior, sampler.iterations=10, reference=false, "quantiles=[]", workers=1, replications=10, model.count=20, "sampler=pmc,mpmc,multi_pmc,multi_mpmc", "particles=2000,6000,12000"]
metrics: [seconds]
job_plots: false
