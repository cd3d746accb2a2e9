"""The proposal net as a torch module, trained on −ln q(truth | hits)."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.methods.proposal.network import Head, degrees_of_freedom, encode, head_of
from rayfree.methods.proposal.rows import STEP, ProposalRows
from rayfree.methods.proposal.tokens import TOKEN_SIZE
from rayfree.methods.proposal.trained import PREFIX
from rayfree.methods.torch_nets import Trainable
from rayfree.parameters.state import State

QUIET = ("mix", "recall", "join", "step", "gates", "head")  # layers that start near zero
PRECISE = ("token", "event", "step", "head")  # layers that take or give places and times


class ProposalNet(Trainable):
    """Its layers take their shapes from a first pass over `sample`."""

    parts = (("proposal",),)
    largest_gradient = 3.0  # an event that it has all wrong has a huge one
    varies: Tensor
    follows: Tensor

    def __init__(self, rows: ProposalRows, sample: dict[str, Tensor]) -> None:
        super().__init__()
        self.sizes = rows.sizes
        self.encoding = rows.encoding
        self.layers = nn.ModuleDict()
        hypothesis = rows.metadata.hypothesis
        slots = self.encoding.slots
        regions = [one.region for one in rows.metadata.classes] or [rows.metadata.region]
        held = [hypothesis.slots(list(region.constants)) for region in regions]
        self.register_buffer(
            "varies", torch.tensor([[float(slot not in ours) for slot in slots] for ours in held])
        )
        follows = [[(slot == hypothesis.slot(name)) / STEP for slot in slots] for name in "xyzt"]
        self.register_buffer("follows", torch.tensor(follows))  # from a guess to the scalars
        self({"proposal": sample["proposal"][:2]})

    def _dense(self, name: str, inputs: Tensor, outputs: int) -> Tensor:
        key = name.replace(".", "_")
        if key not in self.layers:
            layer = self.layers[key] = nn.Linear(inputs.shape[-1], outputs)
            nn.init.normal_(
                layer.weight,
                std=(0.3 if name.endswith(QUIET) else 1.2) / math.sqrt(inputs.shape[-1]),
            )
            nn.init.normal_(layer.bias, std=0.3 * (name == "head"))
        if name.endswith(PRECISE):
            return self.layers[key](inputs)
        return self.inner(self.layers[key], inputs)

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        """Returns the loss, as its mean over the rows.

        In training, each round's miss is added, which gives the early rounds a lead.
        """
        tokens, event, truth, number = batch["proposal"].split(self.sizes, 1)
        encoding = self.encoding
        count = len(truth)
        number = number[:, 0].long()
        tokens = tokens.reshape(count, -1, TOKEN_SIZE)
        numbers, guesses = encode(
            torch, self._dense, nn.functional.silu, encoding, tokens, event[:, None]
        )
        numbers = numbers.reshape(count, encoding.classes, -1)
        rows = torch.arange(count, device=truth.device)
        every = head_of(torch, numbers[rows, number][:, None], guesses[-1], len(encoding.slots))
        head = Head(*(part[:, 0] for part in every))
        logits = numbers.reshape(count, encoding.classes * head.logit.shape[1], -1)[..., 0]
        scalars = truth[:, list(encoding.slots)] - guesses[-1][:, 0, :4] @ self.follows
        log_density = self._log_density(head, scalars, State(truth).direction, self.varies[number])
        loss = (logits.logsumexp(1) - (head.logit + log_density).logsumexp(1)).mean()
        if self.training:
            place = STEP * torch.cat([State(truth).vertex, State(truth).time[:, None]], 1)
            misses = torch.cat(guesses, 1) - torch.cat([place, State(truth).direction], 1)[:, None]
            lead = ((misses[..., :4] ** 2).sum(-1) + 0.01).log() + encoding.turns * (
                misses[..., 4:] ** 2
            ).sum(-1)
            loss = loss + 0.5 * (lead.mean() - lead.mean().detach())
        return loss[None]

    def _log_density(
        self, head: Head, scalars: Tensor, direction: Tensor, varies: Tensor
    ) -> Tensor:
        """Returns the log-density of each component, (rows, components), up to a constant of the
        class."""
        varies = varies[:, None]
        residual = scalars[:, None] - head.mean
        size = varies.sum(-1) + 2 * self.encoding.turns
        squared = 0.0
        log_scale = (head.sharpness * varies).sum(-1)
        if self.encoding.turns:
            cosine = (head.direction * direction[:, None]).sum(-1, keepdim=True)
            step = 2 * (direction[:, None] - cosine * head.direction) / (1.001 + cosine)
            across = (head.stretch**2).sum(-1) - (head.stretch * head.direction).sum(-1) ** 2
            turned = (step * step).sum(-1)
            squared = (2 * head.turning).exp() * (turned + (head.stretch * step).sum(-1) ** 2)
            log_scale = (
                log_scale + 2 * head.turning + 0.5 * across.log1p() + 2 * (turned / 4).log1p()
            )
            residual = residual - (head.coupling * step[:, :, None]).sum(-1)
        residual = residual * varies
        white = (
            head.sharpness.exp() * residual + (head.shear * residual[:, :, None]).sum(-1)
        ) * varies
        freedom = degrees_of_freedom(size)
        return (
            log_scale
            - (freedom + size) / 2 * ((squared + (white * white).sum(-1)) / freedom).log1p()
        )

    def export(self, name: str) -> dict[str, np.ndarray]:
        return {
            PREFIX + n.replace("_", "."): w.cpu().numpy().copy()
            for n, w in self.layers.state_dict().items()
        }
