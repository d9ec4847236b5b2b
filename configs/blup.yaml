# The routine evaluation, with known variances. They can also come from an earlier run:
#   estimation: {method: blup, variances_from: earlier/results.json}
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  covariates: [age]
  random:
    animal: {column: id, relationship: pedigree, variance: 10}
  residual: {variance: 18}
estimation: {method: blup}
validation: {cut: 2020}   # for breedreml validate
