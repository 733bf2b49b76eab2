about: "Shen, Figure 7.1, measured: time against the number of sinusoids"
overrides: [model=sinusoids, model.frequencies=null, sampler.start=prior, sampler.iterations=10, reference=false, "quantiles=[]", workers=1, replications=10, "sampler=pmc,mpmc,multi_pmc,multi_mpmc"]
cases:
  count_2: [model.count=2, particles=400]
  count_5: [model.count=5, particles=1000]
  count_10: [model.count=10, particles=2000]
  count_20: [model.count=20, particles=4000]
metrics: [seconds]
job_plots: false
