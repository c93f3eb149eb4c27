"""``ChipOptimizer`` as a citizen of torch: gradients, models, schedulers, states and refusals."""

import collections
import copy
import gc
import io
import math
import sys
import warnings
from unittest import mock

import pytest
import torch
from torch import distributed, nn

import torchmem as tm
from tests.support import Functional, mlp, relative_error, state_of, unchanged
from tests.support.devices import BENT, OXIDE, PULSED, YAKOPCIC, Mine
from tests.support.learning import SGD, UPDATES, blobs, fit, loss_of, one_layer, push, quantum
from torchmem.training.circuit_step import CircuitStep

X, LABELS = blobs()
NOISY = tm.Imperfections(variation=0.1, write_noise=0.3, read_noise=0.02)


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(6, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.second(nn.functional.relu(self.first(x)))


class Twice(Own):
    def forward(self, x):
        return super().forward(x + self.first(x).tanh())


class Sequences(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.attention = nn.GRU(2, 4, batch_first=True), nn.MultiheadAttention(4, 2)
        self.head = nn.Linear(4, 3)

    def forward(self, x):
        states = self.gru(x.view(-1, 3, 2))[0].transpose(0, 1)
        return self.head((states + self.attention(states, states, states)[0]).mean(0))


def hooked():
    model = mlp(6, 5, 3)
    model[0].register_forward_hook(lambda *_: None)
    return model


def convolutions(**options):
    return nn.Sequential(
        *(nn.Unflatten(1, (2, 3, 1)), nn.Conv2d(2, 4, (2, 1), padding=(1, 0), **options)),
        *(nn.ReLU(inplace=True), nn.Flatten(), nn.Linear(16, 3)),
    )


MODELS = {  # how to build it, and how to convert it
    "coupled": (lambda: mlp(6, 5, 4, 3, activation=lambda: nn.ReLU(inplace=True)), {}),
    "uncoupled": (lambda: mlp(6, 5, 3, bias=False), {"coupled": False}),
    "digital biases": (lambda: mlp(6, 5, 3), {"digital_bias": True}),
    "trained neurons": (lambda: mlp(6, 5, 3, activation=nn.PReLU), {}),
    "hooked": (hooked, {}),
    "traced": (Own, {"coupled": "trace"}),
    "a layer twice": (Twice, {}),
    "convolution": (convolutions, {}),
    "groups": (lambda: convolutions(groups=2), {"imperfections": tm.Imperfections(offset=1e-30)}),
    "digital norm": (lambda: nn.Sequential(nn.Unflatten(1, (2, 3)), Small()), {}),
    "recurrent and attention": (Sequences, {"include": "all"}),
}


class Small(Functional):
    def __init__(self):
        super().__init__()
        self.conv, self.head[2] = nn.Conv1d(2, 3, 1), nn.Linear(6, 3)


def built(name, dtype=torch.float32, **more):
    build, options = MODELS[name]
    model = build().to(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.DigitalLayerWarning)
        return model, model.to_memristive(write=False, **options, **more)


def by_size(gradients):
    return torch.cat([gradient.flatten() for gradient in gradients]).sort().values


@pytest.mark.parametrize("name", MODELS)
def test_the_gradients_are_those_of_the_digital_model(name):
    model, net = built(name, torch.float64)
    optimiser, found = tm.ChipOptimizer(net.train(), SGD, lr=0.1), []
    for module in (net, model):
        x = X[:9].double().requires_grad_()
        loss_of(module, x, LABELS[:9]).backward()
        found.append({"x": x.grad} | {k: p.grad for k, p in module.named_parameters()})
    ours, theirs = found
    assert len(optimiser.param_groups[0]["params"]) == len(ours) - 1
    for key in ours.keys() & theirs.keys():
        torch.testing.assert_close(ours[key], theirs[key], rtol=1e-5, atol=1e-8)
    # The parts of a recurrent layer have other names than its weights had.
    torch.testing.assert_close(*(by_size(g.values()) for g in found), rtol=1e-5, atol=1e-8)


def all_closed(name, gain):
    model, net = built(name, torch.float64, gain=gain)
    if name == "recurrent and attention":  # a weight of zero would wait for its switches
        for layer in (m for m in net.modules() if isinstance(m, tm.MemristiveLinear)):
            layer.switches.fill_(True)
    return model, net


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if "recurrent" in name else pytest.mark.exhaustive)
        for name in MODELS
    ],
)
def test_outer_steps_are_sgd_on_the_fluxes_where_the_law_bends(name):
    """A weight is 2·gain·atan φ, and φ moves by lr·gradient/(2·gain). So large weights are slow."""
    x, gain, rate = X[:9].double(), 0.7, 0.3
    model, net = all_closed(name, gain)
    digital = [p.detach().clone() for p in net.parameters()]
    plain, start = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    bent = [
        parameter
        for key, parameter in model.named_parameters()
        if not any(map(parameter.equal, digital))
        and not (name == "digital biases" and "bias" in key)
    ]
    fit(net, tm.ChipOptimizer(net, SGD, "outer", lr=rate), x, LABELS[:9], steps=6)
    fit(plain, SGD(plain.parameters(), lr=rate), x, LABELS[:9], steps=6)
    for _ in range(6):
        model.zero_grad()
        loss_of(model, x, LABELS[:9]).backward()
        for p in model.parameters():
            if any(p is other for other in bent):
                p.data = 2 * gain * ((p.data / 2 / gain).tan() - rate * p.grad / 2 / gain).atan()
            else:
                p.data -= rate * p.grad

    def distance(state):
        return sum((state[k] - v).square().sum() for k, v in model.state_dict().items()) ** 0.5

    assert distance(tm.to_digital(net).state_dict()) < 1e-4 * distance(start)
    assert distance(plain.state_dict()) > 1e-2 * distance(start)


@pytest.mark.parametrize("name", MODELS)
def test_an_outer_step_is_that_of_sgd_where_the_law_is_straight(name):
    model, net = all_closed(name, gain=30.0)
    start = copy.deepcopy(model.state_dict())
    fit(net, tm.ChipOptimizer(net, SGD, "outer", lr=0.1), X[:9].double(), LABELS[:9])
    fit(model, SGD(model.parameters(), lr=0.1), X[:9].double(), LABELS[:9])
    ours = tm.to_digital(net).state_dict()
    for key, theirs in model.state_dict().items():
        assert (ours[key] - theirs).norm() < 2e-3 * (theirs - start[key]).norm(), key


def test_a_penalty_on_the_input_gradient_reaches_the_weights():
    model = mlp(6, 5, 3).double()
    net = model.to_memristive(write=False, engine="closed_form")
    optimiser = tm.ChipOptimizer(net, SGD, lr=0.1)
    for module in (net, model):
        x = X.double().requires_grad_()
        torch.autograd.grad(module(x).sum(), x, create_graph=True)[0].square().sum().backward()
    for ours, theirs in list(zip(optimiser.param_groups[0]["params"], model.parameters()))[:3]:  # noqa: B905
        torch.testing.assert_close(ours.grad, theirs.grad)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_forward_pass_is_the_chips_with_its_noise_and_converters(coupled):
    flaws = tm.Imperfections(read_noise=0.05, dac_bits=4, adc_bits=4, offset=0.1)
    options = {"imperfections": flaws, "calibration": X, "seed": 0, "write": False}
    model = convolutions().extend([nn.Tanh(), nn.Linear(3, 3)])
    net, plain = (model.to_memristive(coupled=coupled, **options) for _ in range(2))
    optimiser = tm.ChipOptimizer(net, SGD, lr=0.1)
    output = net(X)
    torch.testing.assert_close(output, plain(X.clone().requires_grad_()))
    assert relative_error(output, model(X)) > 0.1
    output.sum().backward()
    assert all(p.grad.any() for p in optimiser.param_groups[0]["params"])


@pytest.mark.parametrize(
    ("name", "update"),
    [
        *[("digital biases", "verified"), ("digital norm", "mixed")],
        *(pytest.param(n, u, marks=pytest.mark.exhaustive) for n in MODELS for u in UPDATES),
    ],
)
def test_any_model_learns_about_as_fast_as_its_digital_self(name, update):
    # Outer products follow the law's slope. They are SGD where a large gain keeps it straight.
    model, net = built(name, gain=5.0 if update == "outer" else None)
    tm.configure(net, engine="ode" if name == "groups" else "closed_form")
    start, digital = (fit(model, SGD(model.parameters(), lr=0.3), X, LABELS, n) for n in (0, 20))
    chip = fit(net, tm.ChipOptimizer(net, SGD, update, lr=0.3), X, LABELS, steps=20)
    assert start - chip > (0.9 if update == "outer" else 0.6) * (start - digital) > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_outer_products_with_a_growing_gain_beat_sgd_at_the_least_slope_of_the_range(name):
    """The arctan is half as steep at the ends of its working range as in the middle."""
    model, net = built(name)
    tm.configure(net, engine="ode" if name == "groups" else "closed_form")
    slowest = fit(model, SGD(model.parameters(), lr=0.3 / 2), X, LABELS, steps=20)
    assert fit(net, tm.ChipOptimizer(net, SGD, "outer", lr=0.3), X, LABELS, steps=20) < slowest


CHIPS = {
    "oxide preset": tm.presets.oxide(),
    "pulsed": {"memristor": PULSED, "imperfections": NOISY},
    "HP on wired tiles": {
        "memristor": tm.HPMemristor(),
        "imperfections": tm.Imperfections(wire_resistance=5, stuck_off=0.03, write_noise=0.3),
        "tile": (8, 4),
        "mapping": "low",
        "engine": "closed_form",
    },
    "Yakopcic": {"memristor": YAKOPCIC},
    "bent": {"memristor": BENT},
    "own device": {"memristor": Mine()},
    "Pt-Hf-Ti": {"memristor": tm.VTEAMMemristor()},
    "skew and offset": {"imperfections": tm.Imperfections(timing_skew=0.01, offset=0.02)},
}


@pytest.mark.parametrize(
    ("name", "update", "coupled"),
    [
        *((name, "mixed", False) for name in list(CHIPS)[:1]),
        *(
            pytest.param(name, update, coupled, marks=pytest.mark.exhaustive)
            for name in CHIPS
            for update in ("mixed", "verified")
            for coupled in (False, True)
        ),
    ],
)
def test_real_chips_learn_from_scratch(name, update, coupled):
    options = CHIPS[name] | {"calibration": X, "seed": 0, "coupled": coupled}
    net = convolutions().extend([nn.ReLU(), nn.Linear(3, 3)])
    net[4].bias.data.fill_(0.2)
    net = net.to_memristive(**options)
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, update, lr=0.03)
    assert fit(net, optimiser, X, LABELS, steps=25) < 0.45  # from ln 3 = 1.1


@pytest.mark.parametrize("kind", ["AdamW", "RMSprop", "Adagrad", "Adafactor", "Rprop"])
def test_any_optimiser_makes_its_own_steps(kind):
    model, kind = mlp(6, 3).double(), getattr(torch.optim, kind)
    net = model.to_memristive(write=False, gain=1.0)
    optimiser = tm.ChipOptimizer(net, kind, "verified", lr=0.02, epsilon=1e-6)
    for module, steps in ((net, optimiser), (model, kind(model.parameters(), lr=0.02))):
        schedule = torch.optim.lr_scheduler.StepLR(steps, 1, 0.5)
        for _ in range(3):
            for half in (slice(0, 48), slice(48, None)):
                loss_of(module, X[half].double(), LABELS[half]).backward()
            assert nn.utils.clip_grad_norm_(module.parameters(), 0.1) > 0.1
            steps.step()
            schedule.step()
            module.zero_grad()
    torch.testing.assert_close(net[0].weight, model[0].weight.detach(), rtol=0, atol=1e-4)


def test_lbfgs_has_each_of_its_trials_on_the_chip():
    layer, target = one_layer([[0.5, -0.2, 1.0]]), torch.tensor([0.1, 0.3, -0.4])
    optimiser = tm.ChipOptimizer(layer, torch.optim.LBFGS, "verified", epsilon=1e-5, max_iter=8)

    def closure():
        optimiser.zero_grad()
        errors = layer(torch.eye(3, dtype=torch.float64))[:, 0] - target
        (loss := (errors.square() * torch.tensor([1, 2, 3])).sum()).backward()
        return loss

    assert optimiser.step(closure).item() == pytest.approx(0.16 + 0.5 + 5.88, rel=1e-5)
    assert layer.weight[0].tolist() == pytest.approx(target.tolist(), abs=1e-3)


def test_outer_products_follow_clipping_accumulation_and_groups_of_parameters():
    model = mlp(6, 3).double()
    net = model.to_memristive(write=False, gain=30.0)

    def groups(module):
        weight, bias = module.parameters()
        return [{"params": [weight]}, {"params": [bias], "lr": 3.0}]

    start = [p.detach().clone() for p in model.parameters()]
    optimiser = tm.ChipOptimizer(net, SGD, "outer", params=groups, lr=1.0)
    for module, steps in ((net, optimiser), (model, SGD(groups(model), lr=1.0))):
        loss_of(module, -X.double(), LABELS).backward()
        module.zero_grad()
        x = X.double().requires_grad_()
        torch.autograd.grad(module(x).sum(), x)
        for half in (slice(0, 48), slice(48, None)):
            loss_of(module, X[half].double(), LABELS[half]).backward()
        nn.utils.clip_grad_norm_(module.parameters(), 0.1)
        steps.step()
    for ours, theirs, old in zip(tm.to_digital(net).parameters(), model.parameters(), start):  # noqa: B905
        assert (ours - theirs).norm() < 2e-3 * (theirs - old).norm()


def test_what_a_closure_does_to_the_chip_is_kept():
    def run(step):
        torch.manual_seed(0)
        flaws = tm.Imperfections(drift=0.1)
        net = mlp(6, 3).to_memristive(imperfections=flaws, seed=0, write=False)
        optimiser = tm.ChipOptimizer(net, SGD, lr=0.3)
        step(optimiser, lambda: loss_of(tm.age(net, 1e4), X, LABELS).backward())
        return net

    apart = run(lambda optimiser, closure: (closure(), optimiser.step()))
    inside = run(lambda optimiser, closure: optimiser.step(closure))
    assert unchanged(inside, state_of(apart))
    assert torch.equal(inside(X), apart(X))


def test_autocast_does_not_reach_the_physics_of_a_step():
    x, found = torch.ones(301, 2), []  # bfloat16 holds these gradients, but cannot count to 301
    for in_backward, in_step in ((False, False), (True, False), (False, True)):
        torch.manual_seed(0)
        net = mlp(2, 2).to_memristive(write=False, gain=1.0)
        optimiser = tm.ChipOptimizer(net, SGD, "outer", lr=1e-4)
        with torch.autocast("cpu", enabled=in_backward):
            net(x).sum().backward()
        with torch.autocast("cpu", enabled=in_step):
            optimiser.step()
        assert optimiser.cost.layers[0].pulses.unique().tolist() == [301]
        found.append(net[0].flux)
    torch.testing.assert_close(found[1:], [found[0]] * 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("update", ["mixed", "outer"])
def test_a_compiled_model_and_a_compiled_step_train_as_the_plain_ones(update):
    def run(compiled):
        torch.manual_seed(0)
        _, net = built("digital norm", engine="closed_form")
        optimiser = tm.ChipOptimizer(net.train(), SGD, update, lr=0.3)
        optimiser.step = compiled(optimiser.step)
        fit(compiled(net), optimiser, X, LABELS, steps=3)
        return state_of(net)

    plain = run(lambda function: function)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the compiler's own
        torch.testing.assert_close(run(lambda f: torch.compile(f, backend="eager")), plain)


def test_distributed_data_parallel_is_refused_whichever_is_made_first():
    from torch.testing._internal.distributed.fake_pg import FakeStore  # it opens no socket

    replicated = nn.parallel.DistributedDataParallel
    distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    try:
        early = replicated(built("digital norm")[1])
        with pytest.raises(RuntimeError, match="DistributedDataParallel"):
            tm.ChipOptimizer(early, SGD)
        net = built("uncoupled")[1]
        optimisers = [tm.ChipOptimizer(n, SGD, grow=False) for n in (early.module, net)]
        for wrapper, optimiser in zip((early, replicated(net)), optimisers, strict=True):
            with pytest.raises(RuntimeError, match="DistributedDataParallel"):
                fit(wrapper, optimiser, X, LABELS)
    finally:
        distributed.destroy_process_group()


def test_a_group_that_is_added_later_learns_or_is_refused():
    model = mlp(6, 5, 3, activation=nn.PReLU)
    net, apart = (model.to_memristive(write=False, coupled=c) for c in (True, False))
    late, never = (
        tm.ChipOptimizer(n, SGD, lr=1, params=lambda n: n[1].parameters()) for n in (net, apart)
    )
    late.add_param_group({"params": net[0].parameters()})
    for module, optimiser in ((net, late), (model, SGD(model.parameters(), lr=1))):
        fit(module, optimiser, X, LABELS)
    assert (net[0].weight - model[0].weight).abs().max() < 1.5 * quantum(net[0])
    torch.testing.assert_close(net[0].activation.weight, model[1].weight)
    for group, message in (([], "group is empty"), ([apart[0].weight], "no parameter")):
        with pytest.raises(ValueError, match=message):
            never.add_param_group({"params": group})
    assert len(never.param_groups) == 1


def test_a_schedule_of_momentum_reaches_the_inner_optimiser_after_a_load():
    net = mlp(6, 3).to_memristive(write=False)
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.5, total_steps=10)
    optimiser.load_state_dict(optimiser.state_dict())
    for _ in range(2):
        fit(net, optimiser, X, LABELS)
        schedule.step()
    group = optimiser.state_dict()["param_groups"][0]
    assert (group["lr"], group["betas"][0]) == pytest.approx((0.5, 0.85))


@pytest.mark.exhaustive
def test_a_lightning_module_trains_and_resumes(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its own, about workers and deprecations
        import pytorch_lightning as lightning

        class Module(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                torch.manual_seed(0)
                self.net = mlp(6, 5, 3).to_memristive(imperfections=NOISY, seed=0, coupled=False)

            def training_step(self, batch, _):
                return loss_of(self.net, *batch)

            def configure_optimizers(self):
                optimiser = tm.ChipOptimizer(self, torch.optim.Adam, lr=0.05)
                return [optimiser], [torch.optim.lr_scheduler.StepLR(optimiser, 2, 0.7)]

        def run(epochs, resume=None):
            options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            trainer = lightning.Trainer(
                max_epochs=epochs, gradient_clip_val=0.5, accumulate_grad_batches=2, **options
            )
            loader = torch.utils.data.DataLoader(list(zip(X, LABELS, strict=True)), batch_size=16)
            trainer.fit(module := Module(), loader, ckpt_path=resume)
            trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
            return module

        whole, _, resumed = run(6), run(3), run(6, tmp_path / "3.ckpt")
    assert loss_of(whole.net, X, LABELS) < 0.2
    assert unchanged(resumed, state_of(whole))


def noisy_run(update, seed=0, law=None):
    torch.manual_seed(seed)
    options = {"imperfections": NOISY, "seed": seed, "write": False, "engine": "closed_form"}
    net = mlp(6, 5, 3).to_memristive(law, **options, digital_bias=law is not None)
    kind, rate = (SGD, 0.5) if update == "outer" else (torch.optim.Adam, 0.02)
    return net, tm.ChipOptimizer(net, kind, update, lr=rate)


@pytest.mark.parametrize(
    ("update", "law", "order"),
    [
        *[("mixed", OXIDE, 1), ("mixed", None, -1)],
        pytest.param("verified", None, 1, marks=pytest.mark.exhaustive),
        pytest.param("outer", None, -1, marks=pytest.mark.exhaustive),
    ],
)
def test_a_resumed_run_is_the_run_that_never_stopped(update, law, order):
    net, optimiser = run = noisy_run(update, law=law)
    fit(*run, X, LABELS, steps=4)
    torch.save([net.state_dict(), optimiser.state_dict()], file := io.BytesIO())
    other = noisy_run(update, seed=1, law=law)
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in list(zip(other, states, strict=True))[::order]:
        part.load_state_dict(state)
    assert fit(*run, X, LABELS, steps=4) == fit(*other, X, LABELS, steps=4)
    assert unchanged(other[0], state_of(net))
    assert repr(other[1].cost) == repr(optimiser.cost)


@pytest.mark.parametrize("update", ["mixed", "outer"])
def test_a_copy_of_both_goes_on_as_they_do(update):
    run = noisy_run(update)
    fit(*run, X, LABELS, steps=2)
    torch.save(run, file := io.BytesIO())
    copies = copy.deepcopy(run), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert len({fit(*each, X, LABELS, steps=2) for each in (run, *copies)}) == 1


def test_a_state_that_does_not_fit_is_refused_and_one_of_another_moment_warns():
    net, optimiser = noisy_run("mixed")
    early, other = optimiser.state_dict(), mlp(6, 4, 3).to_memristive(write=False)
    fit(net, optimiser, X, LABELS, steps=3)
    misfits = {
        "another optimiser's": torch.optim.Adam(mlp(6, 5, 3).parameters()),
        "update='verified'": noisy_run("verified")[1],
        "layer '0', its 'cells' has shape": tm.ChipOptimizer(other, torch.optim.Adam),
    }
    for cause, source in misfits.items():
        with pytest.raises(tm.CheckpointError, match=cause):
            optimiser.load_state_dict(source.state_dict())
    with pytest.raises(tm.CheckpointError, match="another optimiser's"):
        optimiser.load_state_dict(early | {"chip": {"serial": 7}})
    assert optimiser.cost.steps == 3
    optimiser.load_state_dict(early)
    with pytest.warns(tm.AccuracyWarning, match="not as it was when"):
        fit(net, optimiser, X, LABELS)


def test_a_chip_that_was_written_meanwhile_is_read_again():
    layer = one_layer([[0.2, 1.0]])
    optimiser = tm.ChipOptimizer(layer, SGD, "verified", lr=1)
    tm.Programmer(layer).program(tm.to_digital(one_layer([[-1.5, 3.0]])))
    push(optimiser, layer, [[0.5, 0]])
    assert layer.weight[0].tolist() == pytest.approx([-1.0, 3.0], abs=0.05)


def test_a_layer_whose_law_was_exchanged_is_read_again():
    class Doubled(tm.Memristor):
        bounds = tuple(2 * end for end in tm.ArctanMemristor().bounds)

        def memductance(self, flux):
            return 2 * tm.ArctanMemristor().memductance(flux)

    layer = one_layer([[0.2, 1.0]])
    optimiser = tm.ChipOptimizer(layer, SGD, lr=1)
    layer.memristor = Doubled()
    optimiser.step()
    assert next(layer.parameters())[0].tolist() == pytest.approx([0.4, 2.0], abs=1e-4)


@pytest.mark.parametrize(
    ("update", "bad"), [("mixed", math.nan), ("verified", math.inf), ("outer", math.nan)]
)
def test_a_gradient_that_is_not_finite_is_refused_and_training_goes_on(update, bad):
    def run():
        torch.manual_seed(0)
        net = mlp(6, 5, 3, activation=nn.PReLU).to_memristive(write=False, engine="closed_form")
        return net, tm.ChipOptimizer(net, SGD, update, lr=1.0)

    (net, optimiser), untouched = run(), run()
    for name, parameter in net.named_parameters():
        optimiser.zero_grad()
        loss_of(net, X, LABELS).backward()
        parameter.grad.view(-1)[0] = bad
        with pytest.raises(ValueError, match=f"gradient of '{name}' is NaN or infinite"):
            optimiser.step()
    assert unchanged(net, state_of(untouched[0]))
    assert optimiser.cost.pulses == 0
    assert fit(net, optimiser, X, LABELS) == fit(*untouched, X, LABELS)


def test_a_step_that_overflows_or_is_interrupted_leaves_the_chip_as_it_was():
    net = mlp(6, 5, 3).to_memristive(write=False, coupled=False)
    optimiser, state = tm.ChipOptimizer(net, SGD, lr=1e30), state_of(net)
    with pytest.raises(ValueError, match=r"step for '0\.weight' is NaN or infinite"):
        push(optimiser, net[0], 1e30)
    optimiser.param_groups[0]["lr"], give = 1.0, CircuitStep.give

    def interrupted(circuit, *arguments):
        give(circuit, *arguments)
        if circuit.learners[0].handle.name == "2":
            raise KeyboardInterrupt

    with mock.patch.object(CircuitStep, "give", interrupted), pytest.raises(KeyboardInterrupt):
        push(optimiser, net[0], 0.2)
    push(optimiser, net[0], 0.0)
    assert unchanged(net, state)
    torch.testing.assert_close(optimiser.param_groups[0]["params"][0].detach(), net[0].weight)


@pytest.mark.parametrize(
    ("chip", "arguments", "options", "message"),
    [
        (tm.presets.pcm(), (SGD,), {}, "layer '0' is drawn from .*PCM"),
        ({"memristor": OXIDE}, (SGD, "outer"), {}, "flux-controlled.*VTEAMMemristor"),
        ({"imperfections": tm.Imperfections(wire_resistance=1e-3)}, (SGD, "outer"), {}, "wire"),
        ({"imperfections": tm.Imperfections(levels=8)}, (SGD, "outer"), {}, "levels"),
        ({"imperfections": tm.Imperfections(offset=0.1)}, (SGD, "outer"), {}, "coupled=False"),
        ({}, (torch.optim.Adam, "outer"), {}, "plain SGD.*Adam"),
        ({}, (SGD, "outer"), {"momentum": 0.9}, "momentum=0.9"),
        ({}, (SGD, "outer"), {"weight_decay": 0.1}, "weight_decay=0.1"),
        ({}, (SGD, "blind"), {}, "update must be one of"),
        ({}, (SGD,), {"lr": -1}, "learning rate"),
        ({}, (SGD,), {"rate": 1}, "rate"),
        ({}, (SGD,), {"epsilon": 2.0}, "epsilon is a change of memductance"),
        ({}, (SGD,), {"epsilon": [0.1]}, "one for each of 2 layers"),
        (tm.presets.oxide(), (SGD, "verified"), {"epsilon": 1e-7}, "finer than Instrument"),
        ({}, (SGD,), {"params": []}, "params must be a function"),
        ({}, (SGD,), {"params": lambda _: mlp(1, 1).parameters()}, "no parameter of a crossbar"),
        ({}, (SGD,), {"params": lambda n: [n[0].weight, *n[1].parameters()]}, "would never learn"),
        ({}, (SGD(mlp(1, 1).parameters()),), {}, "must be a class"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(chip, arguments, options, message):
    net = mlp(6, 5, 3).to_memristive(write=False, calibration=X, **chip)
    state = state_of(net)
    with pytest.raises((ValueError, TypeError), match=message):
        tm.ChipOptimizer(net, *arguments, **options)
    assert unchanged(net, state)
    assert list(net.parameters()) == []


def test_a_digital_model_or_a_list_of_parameters_is_refused():
    with pytest.raises(ValueError, match="call to_memristive first"):
        tm.ChipOptimizer(mlp(2, 2), SGD)
    with pytest.raises(TypeError, match="not its parameters"):
        tm.ChipOptimizer(mlp(2, 2).parameters(), SGD)


def test_outer_products_refuse_a_gradient_that_is_not_their_sum():
    net = mlp(6, 3).to_memristive(write=False)
    optimiser, state = tm.ChipOptimizer(net, SGD, "outer", lr=1), state_of(net)
    loss_of(net, X, LABELS).backward()
    nn.utils.clip_grad_value_(net.parameters(), 0.01)
    with pytest.raises(ValueError, match="clipping by value"):
        optimiser.step()
    assert unchanged(net, state)


def test_the_network_is_as_ever_beside_an_optimiser_and_after_it():
    model = mlp(6, 5, 3)
    net = model.to_memristive()
    state, summary, output = state_of(net), repr(tm.summary(net)), net(X)
    optimiser = tm.ChipOptimizer(net, SGD)
    for name, parameter in model.named_parameters():
        torch.testing.assert_close(dict(net.named_parameters())[name], parameter)
    assert unchanged(net, state)
    assert repr(tm.summary(net)) == summary
    assert torch.equal(net(X), output)
    assert list(copy.deepcopy(net).parameters()) == []
    assert tm.compare(model, net, X).error < 1e-4
    assert tm.cost(net, X).energy > 0
    assert tm.to_digital(net).state_dict().keys() == model.state_dict().keys()
    net.load_state_dict(state)

    newer = tm.ChipOptimizer(net, SGD)
    with pytest.raises(RuntimeError, match="newer ChipOptimizer"):
        optimiser.step()
    del optimiser
    gc.collect()
    assert net(X).requires_grad
    del newer
    assert list(net.parameters()) == []
    assert not net(X).requires_grad


@pytest.mark.parametrize("update", UPDATES)
def test_layers_that_are_left_out_or_frozen_stay(update):
    net = mlp(6, 5, 4, 3).to_memristive(write=False, coupled=False).train()
    optimiser = tm.ChipOptimizer(net, SGD, update, lr=1, params=lambda net: net[1:].parameters())
    net[2].requires_grad_(False)
    fluxes = [layer.flux.clone() for layer in net.layers]
    fit(net, optimiser, X.clone().requires_grad_(), LABELS, steps=3)
    assert list(map(torch.equal, fluxes, (layer.flux for layer in net.layers))) == [1, 0, 1]


@pytest.mark.parametrize("name", ["uncoupled", "coupled", "hooked", "traced", "convolution"])
def test_backward_without_an_optimiser_warns_once_and_only_in_training_mode(name):
    _, net = built(name)
    x = X.clone().requires_grad_()
    net(x).sum().backward()
    net.train()(x)
    with pytest.warns(UserWarning, match="will not learn.*ChipOptimizer") as caught:
        [net(x).sum().backward() for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["uncoupled", "coupled", "hooked", "traced", "convolution"])
def test_backward_warns_too_where_the_crossbars_only_feed_a_digital_head(name):
    net = nn.Sequential(built(name)[1], nn.Tanh(), nn.Linear(3, 2))
    assert not net[0].train()(X).requires_grad
    net.eval()(X).sum().backward()
    net = copy.deepcopy(net)
    net.train()(X)
    net.eval()(X).sum().backward()
    net.train()
    with pytest.warns(UserWarning, match="will not learn.*ChipOptimizer") as caught:
        [net(X).sum().backward() for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]
    assert not any(parameter._backward_hooks for parameter in net.parameters())


@pytest.mark.parametrize("head", [nn.Identity, lambda: nn.Linear(3, 2)])
def test_crossbars_on_both_sides_of_a_digital_layer_warn_once_in_all(head):
    first, second = (mlp(width, 3).to_memristive(write=False) for width in (6, 3))
    net = nn.Sequential(first, nn.LayerNorm(3), second, head()).train()
    with pytest.warns(UserWarning, match="will not learn") as caught:
        [net(X).sum().backward() for _ in range(2)]
    assert len(caught) == 1


def test_what_was_frozen_in_the_digital_model_stays_frozen():
    model = mlp(6, 5, 4, 3)
    model[0].requires_grad_(False)
    model[2].weight.requires_grad_(False)
    net = model.to_memristive(coupled=False)
    before = [layer.flux.clone() for layer in net.layers]
    fit(net, tm.ChipOptimizer(net, torch.optim.Adam, lr=0.01, grow=False), X, LABELS, steps=3)
    moved = [(a != layer.flux).any(0) for a, layer in zip(before, net.layers, strict=True)]
    assert not moved[0].any()
    assert moved[1].tolist() == [False] * 5 + [True]  # the bias column alone
    assert moved[2].all()


def test_a_model_that_was_all_frozen_says_how_to_thaw_it():
    net = nn.LSTM(6, 3).requires_grad_(False).to_memristive(include="all", write=False)
    with pytest.warns(UserWarning, match=r"no crossbar will learn.*requires_grad_\(\)"):
        optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.05)
    assert not net(X)[0].requires_grad
    net.requires_grad_()(X)[0].sum().backward()
    optimiser.step()
    assert all(layer.pulses.any() for layer in optimiser.cost.layers)


def test_a_noisy_convolution_before_a_digital_head_warns_that_it_will_not_learn():
    noisy = nn.Conv1d(1, 1, 3).to_memristive(imperfections=tm.Imperfections(read_noise=0.1))
    net = nn.Sequential(noisy, nn.Linear(4, 2)).train()
    with pytest.warns(UserWarning, match="will not learn"):
        net(X[:, None]).sum().backward()


def test_state_and_groups_can_be_assigned():
    net = mlp(6, 3).to_memristive(write=False)
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.1)
    fit(net, optimiser, X, LABELS, steps=2)
    optimiser.state = collections.defaultdict(dict)
    optimiser.param_groups = [group | {"lr": 0.0} for group in optimiser.param_groups]
    state = state_of(net)
    fit(net, optimiser, X, LABELS, steps=3)
    assert unchanged(net, state)
    assert optimiser.state_dict()["state"][0]["step"] == 3


@pytest.mark.parametrize("place", ["read", "grow", "settle", "widen"])
def test_the_parameters_are_the_chips_weights_after_an_interrupted_step(place):
    net = mlp(6, 5, 3).to_memristive(write=False, coupled=False, engine="closed_form")
    optimiser = tm.ChipOptimizer(net, torch.optim.Adam, lr=0.1)
    net[0].flux.mul_(0.9)  # so that the step starts by reading it
    state = state_of(net)

    def ctrl_c(frame, *_):
        if frame.f_code.co_name == place:
            raise KeyboardInterrupt

    loss_of(net, X, LABELS).backward()
    sys.settrace(ctrl_c)  # until it raises
    with pytest.raises(KeyboardInterrupt):
        optimiser.step()
    optimiser.zero_grad()
    optimiser.step()
    assert unchanged(net, state)
    for layer in net.layers:
        torch.testing.assert_close(next(layer.parameters()).detach(), layer.weight)
