"""The exact response of a device whose rate is a function of the state times one of the voltage.

VTEAM, Yakopcic and pulsed devices are such. With rate = f(x)·g(V) for each polarity, the *position*
u(x) = ∫dx/f moves at the constant speed g(V), so a pulse is two look-ups in a table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmem._tensors import Interpolant
from torchmem.memristors.base import derived
from torchmem.memristors.switching import SwitchingMemristor, rate_of, switching_survey

_CELLS = 1 << 16  # per polarity; the table then errs by about 1e-9 of the range
_OPEN = 0.05  # of the rate at state ½: a window that leaves more at both ends does not close


@dataclass(frozen=True)
class Response:
    """Of one polarity. The speed is the rate at state ½.

    Attributes:
        conductance: ∫W du, as a function of the state.
    """

    position: Interpolant
    state: Interpolant
    conductance: Interpolant

    def after(self, state: Tensor, dose: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state after ``dose``, how much of that it took, and ∫W du on the way."""
        start = self.position(state)
        goal = (start + dose).clamp_(0, self.state.last)
        end = self.state(goal).clamp_(0, 1)
        return end, goal - start, self.conductance(end) - self.conductance(state)


def responses(law: SwitchingMemristor, device: torch.device) -> tuple[Response, Response] | None:
    """Falling and rising; or None if the rate, or the current, is no such product."""
    return derived(law, ("responses", device), lambda: _responses(law, device))


def _responses(law: SwitchingMemristor, device: torch.device) -> tuple[Response, Response] | None:
    if len(switching_survey(law).states) != 1:
        return None
    turn = torch.linspace(0, math.pi, _CELLS + 1, dtype=torch.float64, device=device)
    states = (1 - turn.cos()) / 2  # dense at the ends, where a window function vanishes
    ends = states[[0, -1], None].expand(2, 2), states.new_tensor(law.thresholds) * 1.5
    if (rate_of(law, *ends) / rate_of(law, states[_CELLS // 2], ends[1]) > _OPEN).all():
        states = turn / math.pi  # an even grid needs no search
    between, sides = (states[1:] + states[:-1]) / 2, []
    for threshold in law.thresholds:
        voltages = threshold * (1 + states.new_tensor([0.5, 0.01, 0.1, 1.5, 4]))
        paces = rate_of(law, between[:, None], voltages) / rate_of(
            law, states[_CELLS // 2], voltages
        )
        if not ((paces > 0).all() and paces.allclose(paces[:, :1], rtol=1e-9, atol=0)):
            return None
        steps = states.diff() / paces[:, 0]
        positions, sums = (
            torch.cat([states[:1], terms.cumsum(0)])
            for terms in (steps, steps * law.memductance(between))
        )
        if positions[-1] > 1e4:  # a window so deep that positions would lose their digits
            return None
        pairs = (states, positions), (positions, states), (states, sums)
        sides.append(Response(*(Interpolant(*pair) for pair in pairs)))
    return sides[0], sides[1]
