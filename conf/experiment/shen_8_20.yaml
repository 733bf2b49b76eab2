about: "Shen, Figure 8.20: outliers as two frequencies come together"
overrides: [model=three_sinusoids, "sampler=mpmc,multi_mpmc", particles=600, reference=false, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
cases:
  gap_0.005: ["model.frequencies=[0.2,0.5,0.505]"]
  gap_0.01: ["model.frequencies=[0.2,0.5,0.51]"]
  gap_0.02: ["model.frequencies=[0.2,0.5,0.52]"]
metrics: [outlier_rate]
job_plots: false
