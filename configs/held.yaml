# Some elements held at known values, and a diagonal covariance matrix.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weaning, weight]
  fixed: [sex, "flock:year"]
  random:
    animal:
      column: id
      relationship: pedigree
      hold: [[free, free], [free, 10]]   # the genetic variance of weight is known
    litter: {column: litter, covariance: diagonal}
