equation: shallow-water
bottom: bed.csv
hydrograph: flood.csv
interpolation: spline
parameters:
  discharge: [1.0, 1.2]
  downstream_depth: 1.5
  manning: 0.03
cells: 8
final_time: 10
