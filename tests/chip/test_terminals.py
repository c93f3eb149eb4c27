"""The programmer stands outside the chip, and knows it only by its currents."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchmem as tm
from tests.support import blank, scramble

SHAPES = [(4, 3), (4, 3)]


class ScipyChip:
    """A chip that shares no code with torchmem's, and whose every memristor is a little off.

    It integrates all its memristors under the switch matrices of Definition 2.
    """

    def __init__(self):
        random = np.random.default_rng(0)
        self._flux = random.uniform(-1, 1, (2, 4, 3))
        self._scale = random.uniform(0.85, 1.15, (2, 4, 3))
        self._steepness = random.uniform(0.6, 1.0, (2, 4, 3))

    def truth(self, flux=None):
        return self._scale * (
            2 + np.arctan(self._steepness * (self._flux if flux is None else flux))
        )

    def set_relays(self, relays):
        (self._relay,) = relays

    def _terminals(self, flux, switches, sources):
        conducting = self.truth(flux) * switches
        first = conducting[0] @ sources[0]
        hidden = self._relay(torch.from_numpy(first[:2] - first[2:])).numpy()
        voltages = np.stack([sources[0], np.append(hidden, sources[1, 2])])
        return voltages, np.stack([first, conducting[1] @ voltages[1]])

    def _apply(self, path, switches, voltage, duration):
        sources = np.zeros((2, 3))
        sources[path.first, int(path.nodes[0, 0])] = voltage

        def slope(_, flux):
            voltages, _ = self._terminals(flux.reshape(2, 4, 3), switches, sources)
            return (switches * voltages[:, None, :]).ravel()

        solution = solve_ivp(slope, (0, duration), self._flux.ravel(), rtol=1e-10, atol=1e-12)
        self._flux = solution.y[:, -1].reshape(2, 4, 3)
        return torch.from_numpy(self._terminals(self._flux, switches, sources)[1])

    def _block(self, path, switches, signal):
        return [
            self._apply(path, switches, q * signal.amplitude, signal.tau) for q in (-1, 1, 1, -1)
        ][1]

    def _each(self, paths):
        for index in range(len(paths)):
            path = paths[index : index + 1]
            yield path, torch.stack(path.switches(SHAPES)).numpy()

    def _on_path(self, path, currents):
        return torch.cat([currents[layer][path.rows(layer)] for layer in path.layers])

    def pulse(self, paths, voltages, duration):
        return torch.stack(
            [
                self._on_path(path, self._apply(path, switches, float(voltage), duration))
                for (path, switches), voltage in zip(self._each(paths), voltages, strict=True)
            ]
        )

    def block(self, paths, signal):
        return torch.stack(
            [self._on_path(p, self._block(p, s, signal)) for p, s in self._each(paths)]
        )

    def block_columns(self, paths, signal):
        currents = []
        for path, switches in self._each(paths):
            for layer in path.layers:
                switches[layer][:, int(path.columns(layer))] = True
            for layer in path.layers[:-1]:
                switches[layer][int(path.rows(layer)) + 2] = False
            currents.append(self._block(path, switches, signal))
        return [torch.stack(currents)[:, layer] for layer in paths.layers]


@pytest.fixture
def description():
    """The nominal network. Its fluxes are NaN, so that any look at them would show."""
    net = blank(2, 2, 2)
    for layer in net:
        layer.flux.fill_(math.nan)
    return net


@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_reading_returns_the_true_memductances_of_an_unknown_chip(description, schedule):
    chip = ScipyChip()
    truth = chip.truth()
    found = tm.Programmer(description, schedule=schedule, terminals=chip).read()
    np.testing.assert_allclose(torch.stack(found), truth, rtol=0, atol=1e-8)
    np.testing.assert_allclose(chip.truth(), truth, rtol=0, atol=1e-8)


@pytest.mark.parametrize("controller", ["proportional", "adaptive"])
def test_writing_lands_within_epsilon_on_an_unknown_chip(description, controller):
    chip, targets = ScipyChip(), 1.5 + torch.rand(2, 4, 3, dtype=torch.float64)
    programmer = tm.Programmer(description, 1e-3, controller=controller, terminals=chip)
    assert programmer.write(targets).converged
    np.testing.assert_allclose(chip.truth(), targets, rtol=0, atol=1e-3)
    assert description[0].flux.isnan().all()


def test_the_simulated_chip_moves_as_scipys_does():
    theirs, net = ScipyChip(), scramble(blank(2, 2, 2))
    theirs._scale, theirs._steepness = 1, 1
    theirs._flux = np.stack([layer.flux.numpy() for layer in net])
    for terminals in (theirs, None):
        tm.Programmer(net, 1e-3, probe=1, terminals=terminals).write_cell(1, 3, 1, 1.0, (1, 1, 3))
    np.testing.assert_allclose(torch.stack([layer.flux for layer in net]), theirs._flux, atol=1e-6)
