# Repeated records: pe is the permanent environment of each cow.
data: ../examples/test-day/pheno.csv
pedigree: ../examples/test-day/pedigree.csv
model:
  traits: [milk]
  fixed: [test_day, "legendre(dim, 2)"]
  random:
    animal: {column: id, relationship: pedigree}
    pe: {column: id}
