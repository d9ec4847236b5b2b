# A common litter effect, with a likelihood-ratio test of it.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weaning]
  fixed: [sex, "flock:year"]
  random:
    animal: {column: id, relationship: pedigree}
    litter: {column: litter}
inference: {likelihood_ratio: [litter]}
