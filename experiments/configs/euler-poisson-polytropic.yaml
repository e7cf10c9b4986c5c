model:
  problem: euler-poisson-polytropic
  hidden: [12, 12, 12]
data:
  points: 2000
trainer:
  max_steps: 700
