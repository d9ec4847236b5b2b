# Random regression, with a residual variance for each stage of lactation.
data: ../examples/test-day/pheno.csv
pedigree: ../examples/test-day/pedigree.csv
model:
  traits: [milk]
  fixed: [test_day, "legendre(dim, 3, 5, 305)"]
  random:
    animal: {column: id, relationship: pedigree, regression: "legendre(dim, 2, 5, 305)"}
    pe: {column: id, regression: "legendre(dim, 2, 5, 305)"}
  residual: {by: stage}
trajectory: {points: [5, 60, 150, 305], sum: [5, 305]}
