# Tests of fixed terms, predicted means, a contrast, and profile-likelihood intervals.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, flock, year]
  covariates: [age]
  random:
    animal: {column: id, relationship: pedigree}
inference:
  wald: true
  means: [sex]
  contrasts: {males over females: {"sex[M]": 1, "sex[F]": -1}}
  profile: [h2]
  residuals: true
