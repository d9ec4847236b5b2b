# A sire model. A term on a sire column gets h2 = 4 x its share of the variance.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  random:
    sire: {column: sire, relationship: pedigree}
