defaults:
  - _self_
  - model: temperature
  - sampler: null
  - resampler: systematic
  - smoother: none
  - metric: none

particles: null  # particles, in total for each iteration; auto: as many as reach the tolerance; null: what suits the model and sampler
tolerance: 0.05  # for particles=auto, forecasts, backtests and a learner's states: the Monte Carlo error, as a share of the posterior sd
replications: null  # Monte Carlo replications; null: what suits the model and sampler
seed: 0  # root of every random stream
workers: null  # processes on this machine; null: all cores if the job would take more than 3 s
scheduler: null  # address of a Dask scheduler
out: null  # results folder, new or empty; null: a new one under outputs/
resume: false  # finish the run in out, or extend it to more replications
start_from: null  # folder of a run that learnt this model: learn updates its posterior, mle and pmmh start from its parameters, and other samplers use them
per_group: []  # with data.group, the learnt keys that differ between units; all: each unit is fitted apart
plots: true  # draw the plots
reference: true  # compute the exact answer and bounds
forecast: 0  # steps to predict past the data
backtest: 0  # last rows to predict, each from the rows before it alone; with forecast, up to that many steps ahead
strict: false  # a warning makes the exit status non-zero
quantiles: [0.05, 0.95]  # posterior quantiles to record; [] for none; coverage needs these two

data:
  path: null  # file of observations; null: each replication simulates its own
  columns: null  # names or 0-based positions; null: every numeric column but the index
  where: null  # keeps the rows whose columns have these values, or any in a list: {column: value, ...}
  group: null  # column that names each row's unit, in a table of many series; or several columns
  transform: []  # applied in order: log, log_returns_percent, demean, latlon_to_metres
  truth: null  # columns that hold true values, to score against: {variable: column, ...}
  index: null  # column of dates, times or labels, or several such as [year,month] or [date,time]; null: detected; []: none
  inputs: null  # columns that are known rather than modelled: controls, covariates, a sensor's place
  errors: null  # columns with each observation's own standard deviation; one may serve all
  time_unit: null  # milliseconds, seconds, minutes, hours, days, weeks or years: what plain numbers are in, and dates are counted in
  date_order: null  # dmy, mdy or ymd; needed only where the dates could be either
  transpose: false  # the file's rows are the variables; found without it where dates or years run across
  header: null  # whether the table has a row of names; null: detected
  skip: 0  # lines to ignore at the top
  separator: null  # comma, semicolon, tab, pipe or space; null: detected
  decimal: null  # point or comma; null: detected
  encoding: null  # null: by byte-order mark, else UTF-8, else Windows-1252
  sheet: null  # name or 0-based position of a workbook's sheet, a zip file's member, a MAT file's variable or a JSON file's table
  absent: null  # missing or skip: whether a row that a regular grid lacks is a step; null: missing, except among returns
  blank_lines: null  # skip or missing; needed only where an empty line could be either
  missing: []  # further codes for a missing value, such as -999
