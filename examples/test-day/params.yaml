# A random regression test-day model for the milk of 300 simulated cows.
data: pheno.csv
pedigree: pedigree.csv
model:
  traits: [milk]
  fixed: [test_day, "legendre(dim, 2, 5, 305)"]
  random:
    animal: {column: id, relationship: pedigree, regression: "legendre(dim, 2, 5, 305)"}
    pe: {column: id, regression: "legendre(dim, 2, 5, 305)"}
  residual: {by: stage}
