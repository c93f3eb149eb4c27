import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmem as tm
from tests.support import KinkedMemristor, NanoMemristor, TanhMemristor, mlp, relative_error


def law(curve, bounds=(1.0, 3.0)):
    return type("Mine", (tm.Memristor,), {"bounds": bounds, "memductance": lambda _, f: curve(f)})()


def test_arctan_memductance_is_the_derivative_of_the_papers_charge():
    flux = torch.linspace(-20, 20, 101, dtype=torch.float64, requires_grad=True)
    charge = 2 * flux - torch.log(flux**2 + 1) / 2 + flux * torch.atan(flux)
    (slope,) = torch.autograd.grad(charge.sum(), flux)
    torch.testing.assert_close(tm.ArctanMemristor().memductance(flux), slope)


@given(
    st.sampled_from([tm.ArctanMemristor(), TanhMemristor(), KinkedMemristor(), NanoMemristor()]),
    st.lists(st.floats(1e-6, 1 - 1e-6), min_size=1, max_size=20),
)
def test_flux_inverts_memductance(memristor, shares):
    low, high = memristor.bounds
    wanted = low + (high - low) * torch.tensor(shares, dtype=torch.float64)
    found = memristor.memductance(memristor.flux(wanted))
    torch.testing.assert_close(found, wanted, rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("memristor", "beta"), [(TanhMemristor(), 1), (KinkedMemristor(), 1), (NanoMemristor(), 1000)]
)
def test_lipschitz_constant_is_found_in_any_units(memristor, beta):
    assert memristor.lipschitz == pytest.approx(beta, rel=1e-5)


def test_loose_bounds_do_not_widen_what_is_reachable():
    loose = law(lambda f: 2 + torch.tanh(f), bounds=(0.1, 50))
    assert loose.reachable == (1, 3)
    with pytest.raises(ValueError, match="between 1 and 3 only, got 4"):
        loose.flux(torch.tensor([4.0]))


@pytest.mark.parametrize(
    ("memristor", "message"),
    [
        (law(torch.tanh, (0.1, 1)), "Assumption 2.*positive"),
        (law(lambda f: 2 + f.sqrt().tanh()), "Assumption 2.*nan"),
        (law(lambda f: 2 - torch.tanh(f)), "Assumption 3.*increasing"),
        (law(lambda f: 2 + torch.sin(f)), "Assumption 3.*increasing"),
        (law(lambda f: 2 + 0 * f), "Assumption 3.*everywhere"),
        (law(lambda f: 2 + torch.tanh(f - f.clamp(-0.1, 0.1))), "Assumption 3.*flat"),
        (law(lambda f: 2 + torch.atan(f)), "Assumption 3.*within its bounds"),
        (law(lambda f: 2 + torch.tanh(f), (0, 3)), "Assumption 3.*0 < W_min"),
        (law(lambda f: 2 + torch.tanh(f), (1, math.inf)), "Assumption 3.*∞"),
        (law(lambda f: 2 + 0.9 * torch.tanh(f) + 0.1 * (f > 0.3)), "Assumption 3.*Lipschitz"),
        (law(lambda f: 2 + torch.tanh(f.sign() * f.abs().sqrt())), "Assumption 3.*Lipschitz"),
    ],
)
def test_a_law_that_breaks_an_assumption_is_refused_by_name(memristor, message):
    with pytest.raises(ValueError, match=f"Mine breaks {message}"):
        tm.MemristiveLinear(2, 2, memristor=memristor)


def test_a_law_without_bounds_or_a_class_for_an_instance_is_refused():
    with pytest.raises(TypeError, match="must define bounds"):
        tm.MemristiveLinear(2, 2, memristor=law(lambda f: 2 + f.tanh(), bounds=None))
    with pytest.raises(TypeError, match="Memristor instance"):
        tm.MemristiveLinear(2, 2, memristor=tm.ArctanMemristor)


def test_a_subclass_of_the_arctan_law_does_not_inherit_its_inverse():
    class Steeper(tm.ArctanMemristor):
        def memductance(self, flux):
            return 2 + torch.atan(3 * flux)

    assert Steeper().lipschitz == pytest.approx(3, rel=1e-5)
    assert float(Steeper().flux(torch.tensor([2 + math.pi / 4]))) == pytest.approx(1 / 3)


def test_a_law_pickles_without_its_survey():
    memristor = TanhMemristor()
    memristor.check()
    assert len(pickle.dumps(memristor)) < 200


def steep(ratio, start=0.5, jump=0.0):
    """HP's curve as a user would write it, with a step of ``jump`` siemens near its top."""

    def curve(flux):
        values = (ratio**2 - (ratio**2 - 1) * (flux + start)).clamp(1, ratio**2).rsqrt()
        return values + jump * (values > 0.9)

    return law(curve, (1 / ratio, 1 + jump))


@pytest.mark.parametrize("start", [0, 0.5, 1])
@pytest.mark.parametrize("ratio", [5e4, 1e5, 1e6])
def test_a_steep_law_is_accepted_and_a_jump_in_it_is_not(ratio, start):
    assert 0.9 < steep(ratio, start).lipschitz / (ratio**2 / 2) < 1.5
    with pytest.raises(ValueError, match="jumps"):
        steep(ratio, start, jump=0.05).check()


@pytest.mark.parametrize("where", [0, 0.3, -700])
@pytest.mark.parametrize("fault", [torch.sign, lambda f: (f.sign() * f.abs().sqrt()).tanh()])
def test_a_small_jump_or_cusp_is_refused_wherever_it_lies(fault, where):
    with pytest.raises(ValueError, match="Lipschitz"):
        law(lambda f: 2 + 0.9 * torch.tanh(f - where) + 0.01 * fault(f - where)).check()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ratio", [1e3, 5e4, 1e6])
def test_a_steep_law_holds_its_weights_below_its_spike(ratio, dtype):
    model, x = mlp(3, 4, 2).to(dtype), torch.randn(5, 3, dtype=dtype)
    net = model.to_memristive(steep(ratio))
    assert relative_error(net(x), model(x)) < 1e-4
    fresh = mlp(3, 4, 2).to(dtype).to_memristive(steep(ratio), write=False)
    fresh.load_state_dict(net.state_dict())
    assert torch.equal(fresh(x), net(x))
