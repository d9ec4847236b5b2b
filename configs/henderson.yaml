# A quick estimate by fitting constants. "breedreml compare" runs every method that applies.
data: ../examples/animal-model/pheno.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  random:
    sire: {column: sire, unknown: [0]}
    litter: {column: litter}
estimation: {method: henderson3}
