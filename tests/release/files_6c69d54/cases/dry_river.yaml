equation: shallow-water
bottom: {file: bed.csv, columns: {width: width}}
hydrograph: flood.csv
outlet: normal-depth
gauges: {bridge: 60}
parameters:
  manning: [0.025, 0.04]
final_time: 30
cells: 10
dry_land: true
