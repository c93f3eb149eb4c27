"""What a step does to the memristors, against SciPy and against the nominal law."""

import itertools
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch import nn

import torchmem as tm
from tests.support import mlp, state_of, unchanged
from tests.support.devices import OXIDE, PULSED
from tests.support.learning import SGD, UPDATES, blobs, fit, one_layer, push, quantum
from tests.support.reference import arctan_law
from torchmem.chip.simulator import SimulatedChip
from torchmem.nn.sequential import circuits_of
from torchmem.programming.algorithms.schedules import schedule_for, schedule_of
from torchmem.programming.datasheet import Datasheet
from torchmem.programming.learning import outer

HP = tm.HPMemristor()


def hp_law(flux):
    return np.clip(8050.0**2 - 2e4 * 15_900 * flux, 100.0**2, 16e3**2) ** -0.5


def oxide_law(state):
    return 40.0 ** np.clip(state, 0, 1) / 1e6


def oxide_rate(volts):
    return 1e6 * (np.maximum(volts / 1.0 - 1, 0) ** 3 - np.maximum(-volts / 1.2 - 1, 0) ** 3)


LAWS = {  # the device; W and d flux/dt, written anew
    "arctan": (tm.ArctanMemristor(), arctan_law, lambda volts: volts),
    "HP": (HP, hp_law, lambda volts: volts),
    "oxide": (OXIDE, oxide_law, oxide_rate),
}


def integrated(slope, start, seconds, scale=1.0):
    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12 * scale}
    return solve_ivp(slope, (0, seconds), start, **options).y[:, -1]


@contextmanager
def recorded_pulses():
    """Collects, for each path that is pulsed, what the terminals and the neurons were set to."""
    pulses, real = [], SimulatedChip._pulse

    def recording(chip, paths, voltages, durations, limits):
        layers = [chip._arrays[layer].layer for layer in paths.layers]
        for at, nodes in enumerate(paths.nodes.tolist()):
            relays = [[r.gain, r.volts, r.limit] for r in chip._relays[paths.first :]]
            if limits is not None:
                relays[len(layers) - 2][2] = float(limits[at])
            pulses.append((layers, nodes, float(voltages[at]), float(durations[at]), relays))
        return real(chip, paths, voltages, durations, limits)

    with mock.patch.object(SimulatedChip, "_pulse", recording):
        yield pulses


def replay_pulse(fluxes, pulse, law, rate):
    """Returns the energy."""
    layers, nodes, source, seconds, relays = pulse
    cells = [(layer, (nodes[at + 1], nodes[at])) for at, layer in enumerate(layers)]

    def slope(_, state):
        volts, rates, power = source, [], 0.0
        for at, (layer, cell) in enumerate(cells):
            current = law(state[at]) * float(layer.variation[cell]) * volts
            rates.append(rate(volts))
            power += current * volts
            if at < len(cells) - 1:
                gain, scale, limit = relays[at]
                volts = np.clip(scale * np.tanh(gain * current), -limit, limit)
        return [*rates, power]

    start = [fluxes[layer][cell] for layer, cell in cells]
    *ends, energy = integrated(slope, [*start, 0.0], seconds)
    for (layer, cell), end in zip(cells, ends, strict=True):
        fluxes[layer][cell] = end
    return energy


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("update", ["mixed", "verified"])
@pytest.mark.parametrize("device", LAWS)
def test_pulses_leave_the_fluxes_that_scipy_finds(device, update, coupled):
    memristor, law, rate = LAWS[device]
    flaws, (x, labels) = tm.Imperfections(variation=0.05), blobs(6, 2, 2, torch.float64)
    options = {"imperfections": flaws, "seed": 0, "coupled": coupled, "write": False}
    net = mlp(2, 3, 2, 2).double().to_memristive(memristor, **options)
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, update, lr=0.03, grow=device == "oxide")
    fluxes, before = {layer: layer.flux.numpy().copy() for layer in net.layers}, optimiser.cost
    with recorded_pulses() as pulses, mock.patch("torchmem._checks.warn"):
        fit(net, optimiser, x, labels)
    start = {layer: flux.copy() for layer, flux in fluxes.items()}
    energy = sum(replay_pulse(fluxes, pulse, law, rate) for pulse in pulses)
    for layer in net.layers:
        assert np.abs(fluxes[layer] - start[layer]).max() > 1e-3
        assert np.abs(layer.flux.numpy() - fluxes[layer]).max() < 1e-7
    cost = optimiser.cost
    assert cost.pulses == len(pulses)
    assert max(len(pulse[0]) for pulse in pulses) == (3 if coupled else 1)
    if cost.reads == before.reads:
        assert cost.energy - before.energy == pytest.approx(energy, rel=1e-3)
        seconds = [pulse[3] for pulse in pulses]
        assert max(seconds) < cost.chip_time - before.chip_time < sum(seconds)
    else:
        assert cost.energy - before.energy > energy


def replay_signal(fluxes, gating, sample, tau, law):
    """One block signal, with a flux for each memristor and the switches as they are timed."""
    members, times = gating.wiring.members, gating.times[sample].numpy()
    layers, volts = [m.layer for m in members], members[0].layer.read_voltage
    shapes, spans = [fluxes[layer].shape for layer in layers], np.abs(times) / 2
    cuts = np.cumsum([np.prod(shape) for shape in shapes])

    def slope(_, state, q, rows):
        columns, rates, power = q * gating.sources[sample].numpy(), [], 0.0
        for member, flux, shape in zip(members, np.split(state, cuts), shapes, strict=False):
            last = member is members[-1]
            columns = np.append(columns, q * (gating.bias if last else volts))
            closed = (
                gating.closed.numpy() * rows[:, None] if last else member.layer.switches.numpy()
            )
            rates.append((closed * columns).ravel())
            currents = law(flux.reshape(shape)) * closed * columns
            power += (currents * columns).sum()
            drive = float(member.layer.gain) * np.subtract(*np.split(currents.sum(1), 2)) / volts
            columns = volts * q * member.neuron(torch.from_numpy(q * drive)).numpy()
        return np.concatenate([*rates, [power]])

    state = np.concatenate([*(fluxes[layer].ravel() for layer in layers), [0.0]])
    edges = np.unique([0, tau, 3 * tau, 4 * tau, *spans, *(4 * tau - spans)])
    edges = np.unique([*edges, *(2 * tau - spans), *(2 * tau + spans)])
    for start, end in itertools.pairwise(edges):
        t = (start + end) / 2
        q = 1 if tau < t < 3 * tau else -1
        rows = np.where(times > 0, abs(t - 2 * tau) < spans, min(t, 4 * tau - t) < spans)
        state = integrated(lambda t, y: slope(t, y, q, rows), state, end - start)  # noqa: B023
    *parts, energy = np.split(state, cuts)
    fluxes.update({k: p.reshape(s) for k, p, s in zip(layers, parts, shapes, strict=True)})
    return float(energy[0])


@pytest.mark.parametrize(
    ("device", "coupled", "neuron"),
    [
        *[("arctan", False, nn.ReLU), ("arctan", True, nn.ReLU), ("arctan", True, nn.Tanh)],
        *[("HP", False, nn.Tanh), ("HP", True, nn.ReLU)],
    ],
)
def test_outer_products_leave_the_fluxes_that_scipy_finds(device, coupled, neuron):
    (memristor, law, _), (x, labels) = LAWS[device], blobs(3, 2, 2, torch.float64)
    model = mlp(2, 4, 3, 2, activation=neuron).double()
    model[0].bias.data.abs_(), model[2].bias.data.abs_()
    net = model.to_memristive(memristor, coupled=coupled, write=False)
    optimiser = tm.ChipOptimizer(net, SGD, "outer", lr=0.2)
    fluxes, before = {layer: layer.flux.numpy().copy() for layer in net.layers}, optimiser.cost
    start = {layer: flux.copy() for layer, flux in fluxes.items()}
    with mock.patch.object(outer, "gate", wraps=outer.gate) as gate:
        fit(net, optimiser, x, labels)
    energy = seconds = 0.0
    for _, gating in (call.args for call in gate.call_args_list):
        tau = float(gating.times.abs().max()) / 2
        energy += sum(replay_signal(fluxes, gating, sample, tau, law) for sample in range(len(x)))
        seconds += 4 * tau * len(x)
    for layer in net.layers:
        moved = np.abs(fluxes[layer] - start[layer]).max()
        assert moved > 1e-3 * memristor.flux_scale
        assert np.abs(layer.flux.numpy() - fluxes[layer]).max() < min(1e-6, 1e-4 * moved)
    assert optimiser.cost.reads == before.reads
    assert optimiser.cost.energy - before.energy == pytest.approx(energy, rel=0.01)
    assert optimiser.cost.chip_time - before.chip_time == pytest.approx(seconds)


@settings(max_examples=12)
@given(st.sampled_from([tm.ArctanMemristor(), HP, OXIDE, PULSED]), st.integers(0, 99))
def test_no_step_is_lost_and_less_than_a_pulse_waits(law, seed):
    generator = torch.Generator().manual_seed(seed)
    layer = one_layer([[0.1, -0.2, 0.05], [0.3, -0.01, 1.0]], memristor=law)
    optimiser, start = tm.ChipOptimizer(layer, SGD, lr=1, grow=False), layer.weight.clone()
    wanted = start.clone()
    for steps in 0.03 * torch.randn(4, 2, 3, generator=generator, dtype=torch.float64):
        steps[1, 2] = 0
        push(optimiser, layer, steps)
        wanted += steps
    assert (layer.weight - wanted).abs().max() < 1.01 * quantum(layer)
    whole = (layer.weight - start) / quantum(layer)
    assert (whole - whole.round()).abs().max() < 0.01


@pytest.mark.parametrize("update", ["mixed", "verified"])
def test_steps_below_epsilon_are_summed_and_send_nothing(update):
    layer = one_layer([[0.2, 1.0]])
    optimiser, state = tm.ChipOptimizer(layer, SGD, update, lr=1), state_of(layer)
    for _ in range(3):
        push(optimiser, layer, [[0.3 * quantum(layer), 0]])
    assert unchanged(layer, state)
    push(optimiser, layer, [[0.3 * quantum(layer), 0]])
    assert optimiser.cost.layers[0].pulses.sum(0).tolist() == [1, 0]
    sent = 1.0 if update == "mixed" else 1.2
    assert float(layer.weight[0, 0]) - 0.2 == pytest.approx(sent * quantum(layer), rel=0.01)


def test_a_cell_is_read_after_eight_blind_pulses_and_the_read_corrects_no_weight():
    layer = one_layer([[-0.2, 1.0]], imperfections=tm.Imperfections(write_noise=0.3))
    optimiser, step = tm.ChipOptimizer(layer, SGD, lr=1, grow=False), quantum(layer)
    push(optimiser, layer, [[15.001 * step, 0]])
    assert (optimiser.cost.reads, optimiser.cost.pulses) == (4, 15)  # each cell once, at the start
    assert optimiser.cost.most_pulses == 8  # the two cells of the pair take turns
    held = layer.weight[0, 0].item()
    assert abs(held - (-0.2 + 15 * step)) > 0.1 * step
    push(optimiser, layer, [[step, 0]])
    assert (optimiser.cost.reads, optimiser.cost.pulses) == (6, 16)
    assert next(layer.parameters())[0, 0].item() == pytest.approx(held + 1.001 * step, abs=1e-5)


def test_a_step_back_undoes_the_last_pulse_on_the_same_cell():
    layer = one_layer([[0.2, 1.0]])
    optimiser, start = tm.ChipOptimizer(layer, SGD, lr=1), layer.memductance.clone()
    for steps in (1.1, -1.2):
        push(optimiser, layer, [[steps * quantum(layer), 0]])
    assert sorted(optimiser.cost.layers[0].pulses[:, 0].tolist()) == [0, 2]
    torch.testing.assert_close(layer.memductance, start, rtol=1e-4, atol=0)


def test_a_pulse_that_falls_short_on_a_flat_end_counts_as_sent():
    layer = one_layer([[0.2, 1.0]])
    layer.flux[:, 0] = 3  # where the arctan is a fifth as steep as at the end of its working range
    optimiser = tm.ChipOptimizer(layer, SGD, lr=1)
    push(optimiser, layer, [[1.5 * quantum(layer), 0]])
    held, wanted = (w[0, 0].item() / quantum(layer) for w in (layer.weight, *layer.parameters()))
    assert optimiser.cost.pulses == 1
    assert (held, wanted - held) == pytest.approx((0.2, 0.5), abs=0.02)


def test_outer_products_climb_where_sgd_is_to_maximize():
    layer = one_layer([[0.2, 1.0]], gain=30.0)
    optimiser = tm.ChipOptimizer(layer, SGD, "outer", lr=0.1, maximize=True)
    layer(torch.tensor([[1.0, -0.5]], dtype=torch.float64)).sum().backward()
    optimiser.step()
    assert layer.weight[0].tolist() == pytest.approx([0.3, 0.95], abs=1e-3)


def moves_of(update, law, flaws, **options):
    """What many like weights move for one like step, over what they should."""
    weights = torch.full((40, 50), 0.1)
    weights[0, 0] = 1
    layer = one_layer(weights, memristor=law, imperfections=flaws, **options)
    optimiser, start = tm.ChipOptimizer(layer, SGD, update, lr=1), layer.weight.clone()
    step = 2.001 * quantum(layer)
    (-step * layer(torch.ones(1, 50, dtype=torch.float64))).sum().backward()
    optimiser.step()
    return ((layer.weight - start) / step).flatten()[1:], optimiser


@pytest.mark.parametrize("update", ["mixed", "outer"])
def test_write_noise_spreads_a_blind_step(update):
    moves, _ = moves_of(update, None, tm.Imperfections(write_noise=0.3))
    assert moves.mean() == pytest.approx(1, abs=0.03)
    assert moves.std() == pytest.approx(0.3 / 2**0.5, rel=0.06)  # a pulse on each of two cells


def test_verifying_takes_out_what_the_spread_of_thresholds_does_to_blind_pulses():
    flaws = tm.Imperfections(threshold_variation=0.15)
    blind, verified = (moves_of(update, OXIDE, flaws)[0] for update in ("mixed", "verified"))
    assert blind.std() > 0.4
    assert (verified - 1).abs().max() < 0.51  # ε/2 on each of two cells
    assert (moves_of("mixed", OXIDE, tm.Imperfections())[0] - 1).abs().max() < 0.01


@pytest.mark.parametrize("update", ["mixed", "outer"])
def test_variation_scales_a_blind_step(update):
    moves, _ = moves_of(update, None, tm.Imperfections(variation=0.05))
    assert 0.02 < moves.std() < 0.1


@pytest.mark.parametrize(("update", "law"), [*((u, None) for u in UPDATES), ("mixed", OXIDE)])
def test_a_stuck_cell_stays(update, law):
    flaws, (x, labels) = tm.Imperfections(stuck_on=0.1, stuck_off=0.1), blobs()
    net = mlp(6, 3).to_memristive(law, imperfections=flaws, seed=0, write=False, calibration=x)
    layer, before = net.layers[0], net.layers[0].memductance.clone()
    fit(net, tm.ChipOptimizer(net, SGD, update, lr=0.5), x, labels, steps=5)
    assert layer.stuck.any()
    assert torch.equal(layer.memductance[layer.stuck != 0], before[layer.stuck != 0])
    assert (layer.memductance != before)[layer.stuck == 0].float().mean() > 0.5


def test_the_partner_of_a_stuck_cell_makes_the_whole_verified_step():
    layer = one_layer([[0.1, 1.0]], imperfections=tm.Imperfections(stuck_on=1e-9))
    layer.stuck[0, 0] = 1
    optimiser, start = tm.ChipOptimizer(layer, SGD, "verified", lr=1), float(layer.weight[0, 0])
    push(optimiser, layer, [[-0.4, 0]])
    assert float(layer.weight[0, 0]) == pytest.approx(start - 0.4, abs=quantum(layer))


def test_pulses_have_the_instruments_voltages_and_widths():
    instrument = tm.Instrument(source_bits=6, shortest_pulse=20e-9)
    with recorded_pulses() as pulses:
        moves, _ = moves_of("mixed", OXIDE, tm.Imperfections(), instrument=instrument)
    levels = np.array([pulse[2] for pulse in pulses]) / (OXIDE.write_voltage / 31)
    assert np.abs(levels - levels.round()).max() < 1e-9
    assert min(pulse[3] for pulse in pulses) >= 20e-9
    assert moves.mean() == pytest.approx(1, abs=0.15)


def test_an_outer_step_is_rounded_to_the_shortest_pulse_without_bias():
    instrument = tm.Instrument(source_bits=8, shortest_pulse=0.05)
    layer = one_layer(torch.full((2000, 1), 0.01), gain=1.0, instrument=instrument)
    optimiser, start = tm.ChipOptimizer(layer, SGD, "outer", lr=0.04), layer.flux.clone()
    (-layer(torch.ones(1, 1, dtype=torch.float64))).sum().backward()
    optimiser.step()
    volts, moved = 25 * 5 / 127, (layer.flux - start)[:2000]
    assert moved.round(decimals=9).unique().tolist() == pytest.approx([0, 0.1 * volts])
    assert moved.mean() == pytest.approx(0.02 * volts, rel=0.12)


@pytest.mark.parametrize("update", ["mixed", "verified"])
def test_cells_with_levels_stay_on_them(update):
    flaws, (x, labels) = tm.Imperfections(levels=17), blobs()
    net = mlp(6, 3).to_memristive(imperfections=flaws)
    before = fit(net, None, x, labels, steps=0)
    assert fit(net, tm.ChipOptimizer(net, SGD, update, lr=0.5), x, labels, steps=20) < before / 3
    low, high = net.layers[0].memristor.working_range
    numbers = (net.layers[0].memductance - low) / (high - low) * 16
    assert (numbers - numbers.round())[net.layers[0].switches].abs().max() < 0.13


@pytest.mark.parametrize("law", [None, OXIDE], ids=["arctan", "oxide"])
def test_a_pulse_moves_what_is_upstream_unless_there_are_thresholds(law):
    net = mlp(3, 4, 2).double().to_memristive(law, write=False)
    optimiser = tm.ChipOptimizer(net, SGD, lr=1, params=lambda net: net[1].parameters())
    first, flux = net.layers[0], net.layers[0].flux.clone()
    push(optimiser, net[1], -3.5 * quantum(net[1]) * net[1].weight.sign())
    assert optimiser.cost.layers[0].pulses.sum() == 0
    assert torch.equal(first.flux, flux) == (law is OXIDE)


def test_what_pulses_move_upstream_is_put_back():
    net = mlp(1, 1, 40).double().to_memristive(write=False, gain=1.0)
    net[1].switches[40:] = False  # so that no pulse is undone by its partner's
    optimiser = tm.ChipOptimizer(net, SGD, lr=1, params=lambda net: net[1].parameters())
    weight = net[0].weight.clone()
    push(optimiser, net[1], 0.2)
    assert optimiser.cost.layers[0].pulses.sum() > 4
    assert (net[0].weight - weight).abs().max() < 1.5 * quantum(net[0])


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(0, 99))
def test_a_few_cells_have_the_paths_and_rounds_that_they_have_among_all(widths, seed):
    datasheet = Datasheet.of(circuits_of(mlp(*widths).to_memristive(write=False))[0])
    layer = len(widths) - 2
    shape = datasheet.zeros(layer).shape
    wanted = torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < 0.6

    def listed(schedule):
        pairs = zip(schedule.groups, schedule.rounds, strict=True)
        return sorted(r for g, n in pairs for r in zip(g.nodes.tolist(), n.tolist(), strict=True))

    few = schedule_of(datasheet, layer, wanted.flatten().nonzero().flatten())
    assert listed(few) == listed(schedule_for(datasheet, layer, "parallel", wanted))


@pytest.mark.parametrize("law", [None, HP, OXIDE], ids=["arctan", "HP", "oxide"])
def test_the_chip_computes_with_what_its_buffers_hold_after_a_step(law):
    flaws, (x, labels) = tm.Imperfections(variation=0.1, stuck_off=0.1), blobs()
    options = {"imperfections": flaws, "write": False, "calibration": x, "coupled": False}
    net, other = (mlp(6, 8, 3).to_memristive(law, **options) for _ in range(2))
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.02)
    for _ in range(3):
        fit(net, optimiser, x, labels)
        other.load_state_dict(net.state_dict())
        assert torch.equal(net(x), other(x))


def slope_of(function, x):
    with torch.enable_grad():
        at = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(function(at).sum(), at, create_graph=x.requires_grad)[0]


class FromItsCharge(tm.ArctanMemristor):
    def memductance(self, flux):
        return slope_of(lambda f: 2 * f + f * f.atan() - f.square().log1p() / 2, flux)


class FromItsIntegral(nn.Module):
    def forward(self, x):
        return slope_of(lambda v: torch.logaddexp(v, -v), x)


def patched_neuron():
    neuron = nn.Tanh()
    neuron.forward = FromItsIntegral().forward
    return neuron


@pytest.mark.parametrize("update", ["mixed", "verified"])
@pytest.mark.parametrize(
    "own",
    [{"memristor": FromItsCharge()}, {"neuron": patched_neuron()}, {"neuron": FromItsIntegral()}],
)
def test_a_law_or_a_neuron_that_uses_autograd_learns_as_its_formula_does(own, update):
    def learnt(memristor=None, neuron=None):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 3), neuron or nn.Tanh(), nn.Linear(3, 2)).double()
        net, x = model.to_memristive(memristor=memristor), torch.randn(8, 4).double()
        optimiser = tm.ChipOptimizer(net, SGD, update, lr=0.3)
        for _ in range(3):
            optimiser.zero_grad()
            net(x).square().mean().backward()
            optimiser.step()
        assert len(circuits_of(net)) == 1
        assert optimiser.cost.pulses
        return net(x).detach()

    torch.testing.assert_close(learnt(**own), learnt(), atol=1e-4, rtol=0)
