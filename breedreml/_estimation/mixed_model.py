"""The numerical description of a mixed model, on a standardized scale: all that estimation knows of the data.

    y = X b + (the sum over random blocks of Z u) + e
    Var(u) = K (x) S        Var(e of one record) = R / the record's weight

A record holds one value for each trait, any of them missing. An observation is one value that is present.

A random block has a relationship K among its levels, and a small matrix S among its components. A component is one
effect (direct, maternal, a regression coefficient) on one trait. Effects that are correlated share a block. Each
residual class has its own R, which is traits x traits.

Designs have a row for each record and not for each observation, so all traits share one sparse matrix.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.fixed_groups import FixedGroups
from breedreml._estimation.relationship import Relationship
from breedreml._linalg.counting import distinct_rows
from breedreml._linalg.products import compact, times, transform, transposed_times
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen


@frozen
class RandomBlock:
    """Random effects on one set of levels, with covariance K (x) S."""

    relationship: Relationship  # K
    effects: tuple[Sparse, ...]  # the design of each effect: records x levels
    effect_of: Array  # by component: an index into `effects`
    trait_of: Array  # by component: the index of its trait
    reduced_rank: int | None = None  # k, if S is LL' for an L with fewer columns than rows
    splits_clones: bool = False  # its levels are animals, some of which share a level in the genetic blocks

    @property
    def width(self) -> int:
        """The number of components, which is the order of S."""
        return len(self.effect_of)

    @property
    def rank(self) -> int:
        """The number of columns of the root L of S, which is how many equations a level has."""
        return self.reduced_rank or self.width

    def selector(self, effect: int, traits: int) -> Array:
        """Traits x components: one where the component is this effect on that trait, and zero elsewhere."""
        is_on_trait = self.trait_of == np.arange(traits)[:, None]
        return (is_on_trait & (self.effect_of == effect)).astype(float)

    @cached_property
    def recorded_levels(self) -> Array:
        """The indices, ascending, of the levels that some record refers to."""
        recorded = np.zeros(self.relationship.size, np.bool_)
        for effect in self.effects:
            recorded[effect.indices] = True
        return np.flatnonzero(recorded)

    def spread(self, values: Array, traits: int) -> Array:
        """Z u: from levels x components x sides to records x traits x sides."""
        out = np.zeros((self.effects[0].shape[0], traits, values.shape[2]))
        for effect, design in enumerate(self.effects):
            by_trait = values if self._is_plain(traits) else transform(self.selector(effect, traits), values)
            times(design, by_trait, out, add=True)
        return out

    def gather(self, values: Array) -> Array:
        """Z' v: from records x traits x sides to levels x components x sides."""
        traits = values.shape[1]
        if self._is_plain(traits):
            return transposed_times(self.effects[0], values)
        out = np.zeros((self.effects[0].shape[1], self.width, values.shape[2]))
        for effect, design in enumerate(self.effects):
            transform(self.selector(effect, traits).T, transposed_times(design, values), out=out, add=True)
        return out

    def _is_plain(self, traits: int) -> bool:
        """Whether the components are the traits themselves."""
        return len(self.effects) == 1 and np.array_equal(self.trait_of, np.arange(traits))


@frozen
class Patterns:
    """The distinct combinations of residual class and observed traits. Records of one pattern share an R inverse."""

    of_record: Array  # by record: the index of its pattern
    residual_class: Array  # by pattern: the index of its class
    observed: Array  # a mask, patterns x traits

    def whiteners(self, residuals: list[Array]) -> tuple[Array, Array]:
        """For each pattern, T with T'T the inverse of R among the observed traits, and R's log-determinant there.

        `residuals` holds R for each class. The stack of T is patterns x traits x traits.
        T's rows are along R's eigenvectors, which keeps the rounding errors of a nearly singular R in its null space.
        """
        both_observed = self.observed[:, :, None] & self.observed[:, None, :]
        # The identity stands in for missing traits, and adds nothing to the log-determinant.
        padded = np.where(both_observed, np.array(residuals)[self.residual_class], np.eye(self.observed.shape[1]))
        values, vectors = np.linalg.eigh(padded)
        scaled = vectors * self.observed[:, :, None] / np.sqrt(values)[:, None, :]
        return scaled.transpose(0, 2, 1), np.log(values).sum(axis=1)

    def whiteners_with_noise(self, residuals: list[Array], noise: Array) -> tuple[Array, Array]:
        """As `whiteners`, with `noise` (patterns x traits) added to the diagonal of R.

        Noise can be so large that eigenvalues would lose their digits, so T is the inverse of a Cholesky factor.
        """
        identity = np.eye(self.observed.shape[1])
        both_observed = self.observed[:, :, None] & self.observed[:, None, :]
        whole = np.array(residuals)[self.residual_class] + noise[:, :, None] * identity
        padded = np.where(both_observed, whole, identity)
        inverses = padded**-0.5 if len(identity) == 1 else np.linalg.inv(np.linalg.cholesky(padded))
        return inverses * both_observed, -2 * np.log(np.einsum("ptt->pt", inverses)).sum(axis=1)

    def inverses(self, residuals: list[Array]) -> Array:
        """For each pattern, the inverse of R among the observed traits, with zeros elsewhere."""
        whiteners, _ = self.whiteners(residuals)
        return whiteners.transpose(0, 2, 1) @ whiteners


@frozen
class MixedModel:
    """The data and designs, without variances.

    Wherever covariance matrices are listed for it, each block's S comes first, and then each residual class's R.
    """

    response: Array  # values, records x traits; zero where missing
    observed: Array  # a mask, records x traits
    weights: Array  # by record
    residual_class: Array  # by record: the index of its class
    fixed: Sparse  # the fixed design of all traits: records x columns
    fitted: Array  # a mask, columns x traits: whether the column is in the trait's full-rank design
    blocks: tuple[RandomBlock, ...]
    finest: float = 1.0  # the least variance of a combination of nearly dependent traits, which scales the floors
    groups: tuple[FixedGroups, ...] = ()  # those whose columns of `fixed` are left empty
    has_noise: bool = False  # each observation may have a residual variance of its own, beside R: see `Engine.noise`

    @property
    def records(self) -> int:
        return len(self.response)

    @property
    def traits(self) -> int:
        return int(self.response.shape[1])

    @cached_property
    def observations(self) -> int:
        return int(self.observed.sum())

    @property
    def fixed_rank(self) -> int:
        """The rank of X over all traits, which is the number of fixed equations."""
        return int(self.fitted.sum())

    @property
    def equations(self) -> int:
        """The order of the mixed-model equations."""
        return self.fixed_rank + sum(block.rank * block.relationship.size for block in self.blocks)

    @cached_property
    def class_sizes(self) -> Array:
        """The number of records in each residual class."""
        return np.bincount(self.residual_class)

    @cached_property
    def patterns(self) -> Patterns:
        if self.has_noise:  # no two records share a residual matrix
            return Patterns(np.arange(self.records), self.residual_class, self.observed)
        examples, of_record = distinct_rows(self.observed, self.residual_class)
        return Patterns(of_record, self.residual_class[examples], self.observed[examples])

    def by_observation(self, designs: list[tuple[Sparse, int, Array]], columns: int) -> Sparse:
        """Join the designs of single traits into one of observations x `columns`, with its rows record by record.

        Each item is a design with a row for each record, the trait that it acts on, and for each of its columns the
        index of the new column, or a negative number to drop it.
        """
        row_of = (np.cumsum(self.observed) - 1).reshape(self.observed.shape)
        result = sp.csr_array((self.observations, columns))
        for design, trait, column_of in designs:
            entries = design.tocoo()
            kept = self.observed[entries.row, trait] & (column_of[entries.col] >= 0)
            place = row_of[entries.row[kept], trait], column_of[entries.col[kept]]
            result = result + sp.csr_array((entries.data[kept], place), shape=result.shape)
        return compact(result)

    def fixed_numbers(self) -> Array:
        """Columns x traits: the index of each fixed equation, or -1 where the trait does not fit the column."""
        numbers = (np.cumsum(self.fitted) - 1).reshape(self.fitted.shape)
        return np.where(self.fitted, numbers, -1)

    def with_covariates(self) -> "MixedModel":
        """The same model, with the groups' columns of `fixed` filled in."""
        if not self.groups:
            return self
        fixed = self.fixed
        for groups in self.groups:
            fractions = groups.shares.matrix()
            for design, columns in zip(groups.designs(self.blocks[groups.block].effects), groups.columns, strict=True):
                in_place = sp.eye_array(fixed.shape[1], format="csr")[columns]
                fixed = fixed + design @ (fractions @ in_place)
        return replace(self, fixed=compact(fixed), groups=())

    def fixed_values(self, effects: Array) -> Array:
        """X b: from columns x traits to records x traits."""
        values: Array = self.fixed @ effects
        for groups in self.groups:
            for design, columns in zip(groups.designs(self.blocks[groups.block].effects), groups.columns, strict=True):
                values += design @ groups.shares.times(effects[columns])
        return values

    def fixed_by_observation(self) -> Sparse:
        """X: observations x fixed equations."""
        numbers, fixed = self.fixed_numbers(), self.with_covariates().fixed
        designs = [(fixed, trait, numbers[:, trait]) for trait in range(self.traits)]
        return self.by_observation(designs, self.fixed_rank)

    def block_by_observation(self, block: RandomBlock) -> Sparse:
        """A block's Z: observations x (recorded levels x components), with the component varying fastest."""
        first_column = np.full(block.relationship.size, -block.width)  # stays negative for every component
        first_column[block.recorded_levels] = np.arange(len(block.recorded_levels)) * block.width
        designs = []
        for component, (effect, trait) in enumerate(zip(block.effect_of, block.trait_of, strict=True)):
            designs.append((block.effects[effect], trait, first_column + component))
        return self.by_observation(designs, len(block.recorded_levels) * block.width)

    def pruned(self) -> "MixedModel":
        """A model with the same likelihood, without the levels that carry no information."""
        blocks, groups = list(self.blocks), self.groups
        for index, block in enumerate(blocks):
            if smaller := block.relationship.pruned(block.recorded_levels):
                relationship, kept_levels = smaller
                effects = tuple(compact(effect[:, kept_levels]) for effect in block.effects)
                blocks[index] = replace(block, relationship=relationship, effects=effects)
                groups = tuple(each.pruned(kept_levels) if each.block == index else each for each in groups)
        unchanged = all(new is old for new, old in zip(blocks, self.blocks, strict=True))
        return self if unchanged else replace(self, blocks=tuple(blocks), groups=groups)

    @property
    def has_reduced_rank(self) -> bool:
        return any(block.reduced_rank for block in self.blocks)

    def at_full_rank(self) -> "MixedModel":
        """The same model with an equation for every component, so that any S can be tried."""
        return replace(self, blocks=tuple(replace(block, reduced_rank=None) for block in self.blocks))

    @property
    def has_equal_fixed_effects(self) -> bool:
        """Whether every record has every trait, with the same fixed effects and one residual matrix."""
        if len(self.class_sizes) > 1 or self.has_noise:
            return False
        return bool((self.fitted == self.fitted[:, :1]).all() and self.observed.all())

    @property
    def has_equal_designs(self) -> bool:
        """Whether, beside that, there is one random effect, which is on all the traits."""
        if len(self.blocks) != 1 or len(self.blocks[0].effects) != 1:
            return False
        return np.array_equal(self.blocks[0].trait_of, np.arange(self.traits)) and self.has_equal_fixed_effects

    def first_trait(self) -> "MixedModel":
        """The model of the first trait alone. This one must have equal designs, so it stands for any of its traits."""
        block = self.blocks[0]
        return replace(
            self,
            response=self.response[:, :1].copy(),
            observed=self.observed[:, :1].copy(),
            fitted=self.fitted[:, :1].copy(),
            blocks=(replace(block, effect_of=block.effect_of[:1], trait_of=block.trait_of[:1], reduced_rank=None),),
        )

    def with_records(self, records: slice | Array) -> "MixedModel":
        """The model of some of the records (a slice, indices or a mask), with every equation kept."""
        blocks = []
        for block in self.blocks:
            effects = tuple(compact(effect[records]) for effect in block.effects)
            blocks.append(replace(block, effects=effects))
        return MixedModel(
            response=self.response[records],
            observed=self.observed[records],
            weights=self.weights[records],
            residual_class=self.residual_class[records],
            fixed=compact(self.fixed[records]),
            fitted=self.fitted,
            blocks=tuple(blocks),
            finest=self.finest,
            groups=self.groups,
            has_noise=self.has_noise,
        )
