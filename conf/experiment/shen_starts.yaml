about: "The starts alone, at 5 dB: the thesis's, and ours"
overrides: [sampler=periodogram, reference=false, replications=500]
cases:
  one_fft: [model=one_sinusoid, sampler.method=fft]
  one_refined: [model=one_sinusoid, sampler.method=refined]
  two_real_fft: [model=two_real_sinusoids, sampler.method=fft]
  two_real_refined: [model=two_real_sinusoids, sampler.method=refined]
  two_fft: [model=two_sinusoids, sampler.method=fft]
  two_refined: [model=two_sinusoids, sampler.method=refined]
  three_yule_walker: [model=three_sinusoids, sampler.method=yule_walker]
  three_refined: [model=three_sinusoids, sampler.method=refined]
metrics: [mse_f1, outlier_rate]
job_plots: false
