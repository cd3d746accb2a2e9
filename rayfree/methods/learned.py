"""A model's likelihood, by whichever method it was trained."""

from __future__ import annotations

from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.likelihood.nuisances import check_values
from rayfree.likelihood.placement import Placement, PlacementSettings
from rayfree.likelihood.trained import MakeBackend, TrainedLikelihood
from rayfree.methods.proposal.trained import NeuralProposal
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.ratios.likelihood import RatioLikelihood
from rayfree.model.folder import Model


def learned_likelihood(
    model: Model,
    detector: Detector | None = None,
    backend: MakeBackend = CompiledBackend,
    settings: PlacementSettings | None = None,
) -> TrainedLikelihood:
    """Returns a model's likelihood on the training detector, unless another is given."""
    detector = (detector or model.detector).spelt_as(model.metadata.kinds)
    check_values(model.metadata, detector.nuisances)
    placement = Placement.of(model, detector, settings or PlacementSettings())
    if placement.elsewhere:
        model = model.moved_to(detector)
    proposal = None
    if model.metadata.proposal and not placement.elsewhere:
        proposal = NeuralProposal.of(model.metadata.proposal, model.weights, detector)
    if model.metadata.rates:
        return RateLikelihood.of(model, detector, placement, backend, proposal)
    return RatioLikelihood.of(model, detector, placement, backend, proposal)
