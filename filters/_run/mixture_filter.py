"""Allocating the hypotheses of one engine, and reading and setting what it carries."""

from collections.abc import Sequence
from typing import Any

from ssm.core.modes import new_chain, switching_hook
from ssm.core.native import Hook, Indices, Matrix, python_hook
from ssm.core.spec.parts import integrator_spec
from ssm.core.support.checks import Array

from .._gaussian.mixture import GaussianMixture, new_gaussian_mixture
from .._gaussian.predict import Forecast, new_estimate
from .._hypotheses.averages import (
    ConsiderAverage,
    CurrentMode,
    DetailsAverage,
    average_consider,
    average_details,
    new_averages,
)
from .._hypotheses.evidence import charge_outliers, new_evidence
from .._hypotheses.merging import Merging, merge, new_clustering
from .._hypotheses.splitting import Pieces, new_splitter, split
from .._hypotheses.step import MixtureStep, Recording, filter_mixture
from .._step.consider import new_consider_cov
from .._updates.mixture.offers import MOST_OFFERS, bind_offers
from .assembly import Assembly
from .spec import FilterSettings

SPARE_PIECES = 8, 48
"""A mode may be split into so many pieces for each component, and so many more."""


def addresses(hooks: Sequence[Hook]) -> Indices:
    """Return a table from which a kernel can call any of the hooks."""
    table = Indices.of([hook.address for hook in hooks])
    vars(table)["hooks"] = hooks
    return table


class MixtureFilter:
    """The `mixture` that takes the place of the pipeline's own loop, and the hook that runs it."""

    def __init__(self, tracker: FilterSettings, assembly: Assembly) -> None:
        self.assembly, pipeline, layout = assembly, assembly.pipeline, assembly.layout
        self.space, switching = pipeline.motion.moving.inputs, assembly.spec.dynamics.switching
        modes, limit, width = len(assembly.motions), tracker.components, assembly.context.width
        spare = (SPARE_PIECES[0] * limit + SPARE_PIECES[1]) * (limit > 1)
        offer = None
        if limit > 1 and assembly.python and not assembly.spec.update.compiled:
            offer = python_hook(self._offer_for_delegate)
            self._offers: dict[Hook, Hook | None] = {}
        elif limit > 1:
            offer = bind_offers(
                assembly.update.correct, pipeline.step, new_gaussian_mixture(self.space, 1)
            )
        self.most, self.limit = modes * limit, limit
        corrected = modes * (limit + spare) * (MOST_OFFERS if offer else 1)
        self.members = corrected + modes * self.most
        clustering = new_clustering(limit, layout.size, max(corrected // modes, self.most))
        evidence, chain = new_evidence(width), new_chain(switching)
        marginal = assembly.spec.update.marginal
        decisions = layout.first_detail - layout.outliers.start
        self._first_period = chain.period
        self.mixture = MixtureStep(
            pipeline=pipeline,
            chain=chain,
            switch=switching_hook(switching) if switching else Hook.nothing(),
            shown_modes=modes if switching else 0,
            merge=Hook.to(merge, clustering),
            mixing=self._new_merging(modes * self.most),
            predicts=addresses(assembly.predicts),
            forecast=Forecast(
                belief=new_estimate(layout.size), prediction=pipeline.forecast.prediction
            ),
            choice=CurrentMode(),
            common_offset=bool(pipeline.observer.common_offset),
            split=self._splitter(tracker.integrator, spare) if spare else Hook.nothing(),
            pieces=Pieces(gaussians=new_gaussian_mixture(self.space, spare + 1)),
            charge=Hook.nothing() if marginal else Hook.to(charge_outliers, evidence),
            evidence=evidence,
            offer=offer or Hook.nothing(),
            correcting=self._new_merging(corrected),
            log_weights=Matrix(1, corrected),
            resumes=limit == 1,
            averages=new_averages(width, decisions, pipeline.step.memory.next.array.shape),
            average_consider=Hook.nothing(),
            consider=pipeline.consider,
            average_details=Hook.nothing(),
            choose_memory=Hook.nothing(),
            whole=new_gaussian_mixture(self.space, 1),
            recording=no_recording(),
        )
        self._add_extras(tracker.details)
        self.forward = Hook.to(filter_mixture, self.mixture)

    def _offer_for_delegate(self) -> None:
        """An update that has just handed on to a built-in one offers what that would."""
        python, step = self.assembly.python, self.assembly.pipeline.step
        if python and python.handed_on:
            correct = python.handed_on[1].correct
            if correct not in self._offers:
                self._offers = {
                    correct: bind_offers(correct, step, new_gaussian_mixture(self.space, 1))
                }
            if offer := self._offers[correct]:
                offer.run(self.mixture.correcting.members)

    def _new_merging(self, members: int) -> Merging:
        return Merging(
            members=new_gaussian_mixture(self.space, members),
            merged=new_gaussian_mixture(self.space, self.most),
            labels=Indices(1, members),
        )

    def _splitter(self, integrator: Any, spare: int) -> Hook:
        context = self.assembly.context
        sensing = context.projection.sensing
        blind = not integrator_spec(integrator).has_rule or len(sensing.unit.array) <= 3
        return Hook.to(split, new_splitter(sensing, context.step.observation, blind, spare))

    def _add_extras(self, details: bool) -> None:
        assembly, mixture, pipeline = self.assembly, self.mixture, self.assembly.pipeline
        size, width, averages = assembly.layout.size, assembly.context.width, mixture.averages
        if pipeline.slow.code:
            start, mixture.consider = (
                new_consider_cov(size, pipeline.consider.rates.vector) for _ in range(2)
            )
            shared = ConsiderAverage(
                carries=addresses(assembly.carries),
                choice=mixture.choice,
                averages=averages,
                consider=pipeline.consider,
                start=start,
                average=mixture.consider,
            )
            mixture.average_consider = Hook.to(average_consider, shared)
        if details:
            wanted = DetailsAverage(
                write=pipeline.write_details,
                start=assembly.layout.first_detail,
                prediction=pipeline.forecast.prediction,
                averages=averages,
                one=new_gaussian_mixture(self.space, 1),
                whole=new_gaussian_mixture(self.space, 1),
                average=Matrix(1, width * (width + size)),
            )
            mixture.average_details = Hook.to(average_details, wanted)
        if python := assembly.python:  # Its memory has no average, so the likeliest's is kept.
            after = averages.after
            mixture.choose_memory = python_hook(
                lambda: python.choose(after.share * after.scaled > 1 - 1e-12)
            )

    @property
    def carried(self) -> tuple[Any, ...]:
        """The chain's period; and the weights, modes, means and covariances. Streams store this."""
        own, size = self.mixture.correcting.merged, self.assembly.layout.size
        arrays = own.weights.vector, own.modes.vector, own.means.array
        covs = own.covs.array.reshape(-1, size, size)
        return self.mixture.chain.period, *(array[: own.count].copy() for array in (*arrays, covs))

    @carried.setter
    def carried(self, stored: tuple[Any, ...] | None) -> None:
        """With no Gaussians, the next step starts from the belief's mean and covariance."""
        own = self.mixture.correcting.merged
        own.count, self.mixture.chain.period = 0, stored[0] if stored else self._first_period
        if stored and len(stored) > 1:
            load_mixture(own, *stored[1:])


def load_mixture(
    out: GaussianMixture, weights: Array, modes: Any, means: Array, covs: Array
) -> None:
    out.count = count = len(weights)
    out.weights.vector[:count], out.modes.vector[:count] = weights, modes
    out.means.array[:count], size = means, means.shape[1]
    out.covs.array[: count * size] = covs.reshape(-1, size)


def no_recording() -> Recording:
    nothing = Hook.nothing()
    return Recording(reserve=nothing, gain=nothing, merges=nothing, replay=nothing)
