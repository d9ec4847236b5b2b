# A sire and maternal-grandsire model: a record carries its sire's effect and half its grandsire's.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  random:
    sire: {column: sire, also: {mgs: 0.5}, relationship: pedigree}
