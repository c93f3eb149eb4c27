"""A small flawed chip, taken through any order of the things that can be done to it.

``python -m tests.chip.test_any_order 2000`` runs that many sequences.
"""

import copy
import functools
import io
import sys
import warnings

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import torchmem as tm
from tests.support import mlp, state_of, unchanged
from tests.support.devices import OXIDE
from tests.support.interrupts import calls_of, interrupt

X = torch.tensor([[0.9, -0.4], [-0.3, 0.7]])
FLAWS = {"variation": 0.05, "drift": 0.03, "write_noise": 0.1, "adc_bits": 8}
CHIPS = {
    "flux": {"imperfections": tm.Imperfections(**FLAWS, timing_skew=0.05)},
    "thresholds": {
        "memristor": OXIDE,
        "imperfections": tm.Imperfections(**FLAWS, threshold_variation=0.05),
    },
    "drawn": {
        "statistics": tm.Statistics(conductances=[0, 1e-5], error=2e-9, drift=0.03),
        "imperfections": tm.Imperfections(adc_bits=8),
    },
}
ACTIONS = ("program", "write", "learn", "age", "stream", "compensate", "refresh", "calibrate")
ACTIONS += ("load",)


@functools.cache
def model(number):
    with torch.random.fork_rng():
        torch.manual_seed(number)
        return mlp(2, 2, 1)


@functools.cache
def new_chip(kind, number):
    options = {"calibration": X, "seed": number, "coupled": False, "progress": False}
    return model(number).to_memristive(**CHIPS[kind], **options)


def weights(layers):
    return [torch.cat([layer.weight, layer.bias[:, None]], 1).detach() for layer in layers]


class Run:
    """A chip, its optimiser, and the weights that were last written or learnt."""

    def __init__(self, kind):
        self.kind, self.net, self.optimiser = kind, copy.deepcopy(new_chip(kind, 0)), None
        self.should = weights(self.net.layers)

    def holds(self, wanted):
        pairs = zip(weights(self.net.layers), wanted, strict=True)
        return all((ours - w).abs().max() < 0.01 * w.abs().max() for ours, w in pairs)

    def program(self, variant):
        tm.Programmer(self.net, progress=False).program(model(variant))
        self.should = weights(self.net.layers)

    def write(self, _):
        tm.Programmer(self.net, progress=False).write([self.middle(m) for m in self.net.layers])
        self.should = weights(self.net.layers)

    @staticmethod
    def middle(layer):
        low, high = layer.memristor.working_range
        shares = torch.linspace(0.3, 0.7, layer.flux.numel()).view_as(layer.flux)
        return low + (high - low) * shares

    def learn(self, variant):
        if self.kind == "drawn":
            return
        update = ("mixed", "verified", "outer" if self.kind == "flux" else "mixed")[variant]
        if self.optimiser is None or self.optimiser.update != update:
            self.optimiser = tm.ChipOptimizer(self.net, torch.optim.SGD, update, lr=0.1)
        self.optimiser.zero_grad()
        (self.net(X) - 1).square().mean().backward()
        self.optimiser.step()
        self.should = weights(self.net.layers)

    def age(self, variant):
        tm.age(self.net, (1, 1e3, 1e6)[variant])

    def stream(self, _):
        tm.stream(self.net, X[:1])

    def compensate(self, _):
        tm.compensate_drift(self.net)

    def refresh(self, _):
        tm.Programmer(self.net, progress=False).refresh()

    def calibrate(self, variant):
        tm.calibrate(self.net, X * (1 + variant))

    def load(self, variant):
        self.net.load_state_dict(new_chip(self.kind, variant).state_dict())
        self.should = weights(self.net.layers)


class AnyOrder(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.run = Run(kind)

    @rule(action=st.sampled_from(ACTIONS), variant=st.integers(0, 2))
    def act(self, action, variant):
        run = self.run
        getattr(run, action)(variant)
        if action == "refresh":
            assert run.holds(run.should)
        if action == "program":
            assert run.holds(weights(model(variant)[::2]))
        if action == "compensate":
            for ours, wanted in zip(weights(run.net.layers), run.should, strict=True):
                assert abs(ours.abs().mean() / wanted.abs().mean() - 1) < 0.01

    @rule(way=st.sampled_from(["state_dict", "pickle", "copy"]))
    def go_on_with_a_copy(self, way):
        old, state, file = self.run.net, state_of(self.run.net), io.BytesIO()
        if way == "copy":
            self.run = copy.deepcopy(self.run)
        elif way == "pickle":
            torch.save((old, self.run.optimiser), file)
            stored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
            self.run.net, self.run.optimiser = stored
        else:
            torch.save(old.state_dict(), file)
            self.run.net, self.run.optimiser = copy.deepcopy(new_chip(self.run.kind, 1)), None
            stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            self.run.net.load_state_dict(stored)
        assert unchanged(old, state)
        assert unchanged(self.run.net, state)
        assert torch.equal(self.run.net(X), old(X))

    @rule(action=st.sampled_from(ACTIONS), variant=st.integers(0, 2), when=st.integers(0, 999))
    def ctrl_c(self, action, variant, when):
        """At any call, but mostly at a late one, since a chip changes last."""
        old, (whole, self.run) = self.run, (copy.deepcopy(self.run) for _ in range(2))
        calls = calls_of(lambda: getattr(whole, action)(variant))
        interrupt(lambda: getattr(self.run, action)(variant), calls - int(calls ** (when / 999)))
        if unchanged(self.run.net, state_of(whole.net)):
            self.run.should = whole.should
        else:
            assert unchanged(self.run.net, state_of(old.net))

    def teardown(self):
        if sys.exc_info()[0] is None:
            self.act("refresh", 0)


def run_sequences(kind, sequences):
    options = {"derandomize": True, "database": None, "deadline": None, "phases": [Phase.generate]}
    options |= {"stateful_step_count": 6, "suppress_health_check": list(HealthCheck)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.AccuracyWarning)  # of ranges that no longer fit
        run_state_machine_as_test(
            lambda: AnyOrder(kind), settings=settings(max_examples=sequences, **options)
        )


@pytest.mark.parametrize("kind", CHIPS)
def test_copies_change_nothing_a_refresh_brings_all_back_and_no_call_is_half_done(kind):
    run_sequences(kind, 5)


if __name__ == "__main__":
    for name in sys.argv[2:] or CHIPS:
        run_sequences(name, -(-int(sys.argv[1]) // len(CHIPS)))
        print(name, "holds", flush=True)
